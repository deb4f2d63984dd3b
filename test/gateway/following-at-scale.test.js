import { setTimeout } from 'node:timers/promises'
import { Secp256k1Keypair } from '@atproto/crypto'
import { expect, test } from 'vitest'
import { convert } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { seeded } from '../support/random.js'
import { accountRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { metricOf } from '../support/relay.js'
import { expectBytes, expectError, expectRepo, scoped } from '../support/suite.js'
import { until } from '../support/system.js'
import { heldBy, writerFor } from '../support/writer.js'

async function followed(count) {
  const pds = await scoped(startReference())
  const accounts = []
  while (accounts.length < count)
    accounts.push(await pds.createAccount(`account-${accounts.length}.test`, accountRecords(1, 40)))
  // The PDS sends the events of their creation a moment later.
  await setTimeout(1500)
  const resolveHandle = async () => accounts[0].did
  const gateway = await scoped(
    startGateway(pds.plcUrl, { follow: true, relayUrl: pds.url, maxStaleness: 0, resolveHandle }),
  )
  return { pds, accounts, gateway }
}

test("through 1,000 writes on the reference PDS's stream, every answer is the PDS's, with no call to it", async () => {
  const { pds, accounts, gateway } = await followed(4)
  const random = seeded(1)
  const copyOf = async ({ did }) => {
    const { body, headers } = await gateway.getRepo(did)
    return { body, rev: headers['atproto-repo-rev'] }
  }
  for (const account of accounts)
    Object.assign(account, { next: writerFor(account, random), copies: [await copyOf(account)] })
  for (let writes = 0; writes < 1000;) {
    const burst = 1 + random.below(3)
    await Promise.all(
      accounts.map(async ({ next }) => {
        for (let each = 0; each < burst; each++) await next()
      }),
    )
    writes += burst * accounts.length
    await until(async () => (await metricOf(gateway, 'firehose_events_total{outcome="journaled"')) === writes)
    for (const account of accounts) {
      const { starLite } = await heldBy(pds, account.did)
      const old = random.pick(account.copies)
      const diff = await gateway.getRepo(account.did, `accept=car&since=${old.rev}`)
      expectBytes(await convert(diff.body, 'star-lite', { base: old.body }), starLite)
      account.copies.push(await copyOf(account))
      expectBytes(account.copies.at(-1).body, starLite)
    }
  }
  expect(pds.calls.filter((call) => !call.includes('subscribeRepos'))).toHaveLength(accounts.length)
}, 400_000)

test('a takedown removes the files unasked, and reactivation, a handle change and a key rotation work', async () => {
  const {
    pds,
    gateway,
    accounts: [{ did, agent, handle }],
  } = await followed(1)
  const arrived = (outcome, count) =>
    until(async () => (await metricOf(gateway, `firehose_events_total{outcome="${outcome}"`)) >= count)
  await gateway.getRepo(did, 'accept=car')
  await pds.takeDown(did)
  await until(() => gateway.files().length === 0, 2000)
  expectError(await gateway.getRepo(did), 400, 'RepoTakendown')
  await pds.takeDown(did, false)
  expectRepo(await gateway.get(`/repos/${handle}.star-lite`), (await heldBy(pds, did)).starLite)

  await agent.com.atproto.identity.updateHandle({ handle: 'renamed-account.test' })
  await arrived('identity', 1)
  expect((await gateway.get('/repos/renamed-account.test.json')).json.handle).toBe('renamed-account.test')
  expectError(await gateway.get(`/repos/${handle}.json`), 404, 'RepoNotFound')

  const keypair = await Secp256k1Keypair.create({ exportable: true })
  await pds.rotateKey(did, keypair)
  await agent.com.atproto.repo.createRecord({ repo: did, collection: 'a.b.c', record: {} })
  await arrived('invalid', 1)
  expectRepo(await gateway.getRepo(did), (await heldBy(pds, did)).starLite)
  expect((await gateway.get(`/repos/${did}.json`)).json.signingKey).toBe(keypair.did())
})

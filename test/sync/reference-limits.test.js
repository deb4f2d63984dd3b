// Field cases 25 and 34, which need reference PDSes of their own.
import { expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { starLite } from '../support/command.js'
import { startGateway } from '../support/gateway.js'
import { accountRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { expectError, scoped } from '../support/suite.js'

test('25: a client that spends the general limit leaves getRepo open, for cold and for held repos', async () => {
  const pds = await scoped(startReference({ rateLimitsEnabled: true }))
  const [first, second] = [
    await pds.createAccount('first-one.test'),
    await pds.createAccount('second-one.test'),
  ]
  const gateway = await scoped(startGateway(pds.plcUrl, { maxStaleness: 0 }))
  let status = 200
  for (let calls = 0; calls < 3100 && status === 200; calls++)
    ({ status } = await gateway.get(`/xrpc/com.atproto.sync.getLatestCommit?did=${first.did}`))
  expect(status).toBe(429)
  for (const expected of ['fwd=miss', 'detail=revalidated'])
    expect((await gateway.getRepo(second.did)).headers['cache-status']).toContain(expected)
})

test('34: an account that has just moved is refused with the cause, until its next write', async () => {
  const clock = useFastClock()
  const old = await scoped(startReference())
  const home = await scoped(startReference({ plcUrl: old.plcUrl }))
  const account = await old.createAccount('moving-account.test', accountRecords(1, 20))
  const gateway = await scoped(startGateway(old.plcUrl, { maxStaleness: 0 }))
  expect((await gateway.getRepo(account.did)).status).toBe(200)
  const agent = await home.adopt(account, old)
  expectError(await gateway.getRepo(account.did), 502, 'InvalidSignature', 'just moved', 'next write')
  const { stderr } = await starLite([
    'get',
    account.did,
    '-o',
    '-',
    '--plc-url',
    old.plcUrl,
    '--allow-private-upstreams',
  ])
  expect(stderr).toMatch(/just moved.*next write/)
  await agent.com.atproto.repo.createRecord({ repo: account.did, collection: 'a.b.c', record: {} })
  clock.skip(5000)
  expect((await gateway.get(`/repos/${account.did}.json`)).json).toMatchObject({ records: 21, pds: home.url })
})

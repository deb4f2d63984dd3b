// How long a gateway that follows believes a key.
import { expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { addDirectoryStream } from '../support/directory.js'
import { startGateway } from '../support/gateway.js'
import { tidOf } from '../support/records.js'
import { metricOf, startRelay } from '../support/relay.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, startStandIn } from '../support/stand-in.js'
import { expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { until } from '../support/system.js'

const HOUR = 3_600_000
const [repo, rotated] = [await makeRepo(), await makeRepo({ keySeed: 9, rev: tidOf(1.76e15) })]
const { did } = repo

async function following(settings) {
  const clock = useFastClock()
  const [upstream, relay, cacheDir] = [
    await scoped(startStandIn()),
    await scoped(startRelay()),
    await scratchFolder(),
  ]
  const directory = await scoped(addDirectoryStream(upstream))
  const start = () =>
    scoped(
      startGateway(upstream.url, {
        follow: true,
        relayUrl: relay.url,
        cacheDir,
        maxStaleness: '1min',
        ...settings,
      }),
    )
  const [account, gateway] = [upstream.host(repo), await start()]
  const later = (time) => (clock.skip(time), directory.announce(), directory.delivered())
  await later(1)
  expectRepo(await gateway.getRepo(did), repo.starLite())
  return { upstream, directory, account, gateway, start, later }
}

test.each([
  ['no look-up while the stream is alive', {}, false, 1],
  ['a look-up while it is silent', {}, true, 2],
  ['a look-up with --plc-stream=false', { plcStream: false }, false, 2],
])('a request after an hour costs %s', async (_name, settings, isSilent, lookUps) => {
  const { directory, account, gateway, later } = await following(settings)
  directory.isSilent = isSilent
  await later(HOUR)
  expectRepo(await gateway.getRepo(did), repo.starLite())
  expect([account.calls.document, await metricOf(gateway, 'directory_stream_alive')]).toEqual([
    lookUps,
    2 - lookUps,
  ])
})

test.each([
  ['while it runs', false],
  ['while it is stopped', true],
])('a snapshot whose key is replaced %s is served no more, however fresh', async (_name, isStopped) => {
  const { upstream, directory, gateway: first, start } = await following()
  const cursor = String(directory.seq)
  if (isStopped) await first.stop()
  upstream.host(rotated)
  directory.announce(did, rotated.signingKey)
  const gateway = isStopped ? await start() : first
  await until(async () => (await gateway.getRepo(did)).headers['atproto-repo-rev'] === rotated.rev, 5000)
  expect(directory.cursors.at(-1)).toBe(isStopped ? cursor : null)
})

test.each([
  ['of a DID that the gateway had never met', false],
  ['that is looked up while the stream is away', true],
])('a document %s, and that lags the stream, is believed for only five minutes', async (_name, isAway) => {
  const { upstream, directory, gateway, later } = await following()
  const [stale, current] = [
    await makeRepo({ seed: 5 }),
    await makeRepo({ seed: 5, keySeed: 9, rev: rotated.rev }),
  ]
  upstream.host(stale)
  directory.announce(stale.did, current.signingKey)
  await directory.delivered()
  if (isAway) directory.stop()
  expectRepo(await gateway.getRepo(stale.did), stale.starLite())
  await until(() => directory.clients.size === 1 && directory.cursors.length === 1 + Number(isAway))

  // The host goes on serving what the old key signed, so nothing but the time can bring about a look-up.
  upstream.host(stale).document = documentOf(current, upstream.url)
  await later(6 * 60_000)
  expect((await gateway.getRepo(stale.did)).json).toMatchObject({ error: 'InvalidSignature' })
})

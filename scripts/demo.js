// A gateway in front of the reference PDS and PLC directory, all on loopback. It needs no network.
import { pino } from 'pino'
import { startServer } from '../src/cli/server.ts'
import { resolveConfig } from '../src/config/settings.ts'
import { formatSize } from '../src/format/bytes/text.ts'
import { BIN, repoPath } from '../test/support/command.js'
import { get } from '../test/support/http.js'
import { accountRecords, tidOf } from '../test/support/records.js'
import { startReference } from '../test/support/reference.js'
import { freePort, temporaryFolder, until } from '../test/support/system.js'
import { RepoClient } from '../src/index.ts'

const HANDLE = 'sample-repo.test'
const RECORDS = 3000

const interrupted = new Promise((resolve) =>
  ['SIGINT', 'SIGTERM', 'SIGHUP'].forEach((signal) => process.on(signal, resolve)),
)
console.log(`Starting a PDS and a PLC directory, and writing ${RECORDS} generated records…`)
const reference = await startReference()
const profile = [
  'app.bsky.actor.profile/self',
  { $type: 'app.bsky.actor.profile', displayName: 'Demo account' },
]
const { did, write } = await reference.createAccount(HANDLE, [profile, ...accountRecords(1, RECORDS - 1)])

const cache = temporaryFolder()
const config = resolveConfig({
  port: await freePort(Number(process.env.STAR_LITE_PORT) || 3000),
  plcUrl: reference.plcUrl,
  relayUrl: reference.url,
  follow: true,
  cacheDir: cache.path,
  allowPrivateUpstreams: true,
  shutdownTimeout: 1,
})
const resolveDocument = (url, init) =>
  url.origin === reference.plcUrl ? fetch(url, init) : Promise.resolve(new Response(null, { status: 404 }))
const { url, stop } = await startServer(
  config,
  { resolveHandle: reference.resolveHandle, fetch: resolveDocument },
  pino({ level: 'warn' }),
)

async function sizeOf(base, query, coding) {
  const { status, complete, body } = await get(base + repoPath(did, query), { 'accept-encoding': coding })
  if (status !== 200 || !complete) throw new Error(`the fetch failed with status ${status}: ${body}`)
  return body.length
}

const sizes = {
  'CAR from the PDS': await sizeOf(reference.url, '', 'identity'),
  'CAR from the gateway': await sizeOf(url, 'accept=car', 'identity'),
  'CAR, zstd': await sizeOf(url, 'accept=car', 'zstd'),
  'STAR-lite': await sizeOf(url, '', 'identity'),
  'STAR-lite, zstd': await sizeOf(url, '', 'zstd'),
}
console.log(`\n${HANDLE} is ${did}\n`)
for (const [name, size] of Object.entries(sizes)) {
  const share = `${Math.round((100 * size) / sizes['CAR from the PDS'])}%`
  console.log(`  ${name.padEnd(22)}${formatSize(size).padStart(10)}${share.padStart(6)}`)
}
const client = new RepoClient({ gateway: url, plcUrl: reference.plcUrl })
const backup = `${cache.path}/backup.star-lite.zst`
const whole = await client.download(did, backup)
const createdAt = new Date().toISOString()
await write([
  [
    `app.bsky.feed.post/${tidOf(Date.now() * 1000)}`,
    { $type: 'app.bsky.feed.post', text: 'A new post', createdAt },
  ],
])
// The gateway follows the PDS's firehose, so the write reaches it with no one asking.
await until(async () => /journaled/.test((await get(`${url}/metrics`)).body))
const update = await client.download(did, backup)
await client.close()
console.log(
  `\nAfter one new post, a saved copy was ${update.outcome} with ${formatSize(update.received)}, against ${formatSize(whole.received)} for the whole repo.`,
)
console.log(`
Try these in another terminal:

  curl -fOJ ${url}/repos/${HANDLE}.star-lite.zst
  curl -fOJ --compressed '${url}/xrpc/com.atproto.sync.getRepo?did=${did}&accept=car'
  curl ${url}/repos/${HANDLE}.json
  node ${BIN} verify did-plc-*.star-lite.zst --plc-url ${reference.plcUrl}

or open ${url}/?account=${HANDLE}

Serving until interrupted (Ctrl-C).`)

await interrupted
await stop()
await reference.stop()
cache.stop()
process.exit(0)

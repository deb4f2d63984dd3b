// A gateway and a mirror in front of the reference PDS and PLC directory, all on loopback. It needs no network.
import { createInterface } from 'node:readline'
import { pino } from 'pino'
import { startServer } from '../src/cli/server.ts'
import { resolveConfig } from '../src/runtime/config/settings.ts'
import { formatSize } from '../src/format/bytes/text.ts'
import { BIN, repoPath } from '../test/support/command.js'
import { get, ZSTD } from '../test/support/http.js'
import { startJetstream } from '../test/support/jetstream.js'
import { pictureOf } from '../test/support/pictures.js'
import { accountRecords, tidOf } from '../test/support/records.js'
import { PASSWORD, startReference } from '../test/support/reference.js'
import { freePort, temporaryFolder, until } from '../test/support/system.js'
import { RepoClient } from '../src/index.ts'

const HANDLE = 'sample-repo.test'
const RECORDS = 3000

const interrupted = new Promise((resolve) =>
  ['SIGINT', 'SIGTERM', 'SIGHUP'].forEach((signal) => process.on(signal, resolve)),
)
console.log(`Starting two PDSes and a PLC directory, and writing ${RECORDS} generated records…`)
const reference = await startReference()
// The guide restores a backup into this one.
const spare = await startReference({ plcUrl: reference.plcUrl })
const profile = [
  'app.bsky.actor.profile/self',
  { $type: 'app.bsky.actor.profile', displayName: 'Demo account' },
]
const { did, write, agent } = await reference.createAccount(HANDLE, [
  profile,
  ...accountRecords(1, RECORDS - 1),
])

/** A post with a drawn picture. Returns where it is. */
async function postImage(seed, text, alt) {
  const { blob } = (await agent.uploadBlob(pictureOf(seed), { encoding: 'image/png' })).data
  const embed = { $type: 'app.bsky.embed.images', images: [{ alt, image: blob }] }
  const where = { repo: did, collection: 'app.bsky.feed.post', rkey: tidOf(1.76e15 + seed) }
  const record = { $type: where.collection, text, embed, createdAt: new Date().toISOString() }
  await agent.com.atproto.repo.createRecord({ ...where, record })
  return where
}
await postImage(1, 'A photo', 'Dark hills, with the sun setting behind them')
const regrets = [await postImage(2, 'A photo that I will regret', 'Green hills under a blue sky')]

for (const seed of [2, 3]) await reference.createAccount(`neighbour-${seed}.test`, accountRecords(seed, 100))

const jetstream = await startJetstream()
await jetstream.readFrom(reference.url)

const cache = temporaryFolder()
const settings = { plcUrl: reference.plcUrl, relayUrl: reference.url, allowPrivateUpstreams: true }
const resolveDocument = (url, init) =>
  url.origin === reference.plcUrl ? fetch(url, init) : Promise.resolve(new Response(null, { status: 404 }))
const serve = (more) =>
  startServer(
    resolveConfig({ ...settings, shutdownTimeout: 1, ...more }),
    { resolveHandle: reference.resolveHandle, fetch: resolveDocument },
    pino({ level: 'warn' }),
  )
const { url, stop } = await serve({
  port: await freePort(Number(process.env.STAR_LITE_PORT) || 3000),
  follow: true,
  cacheDir: `${cache.path}/gateway`,
})
const mirror = await serve({ port: await freePort(), all: true, cacheDir: `${cache.path}/mirror` })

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
/** When each of the demo's own posts was made, until it has been heard of. An account that returns lists all of its posts. */
const postedAt = new Map()
function post() {
  const key = `app.bsky.feed.post/${tidOf(Date.now() * 1000)}`
  postedAt.set(key, performance.now())
  const record = { $type: 'app.bsky.feed.post', text: 'A new post', createdAt: new Date().toISOString() }
  return write([[key, record]])
}

async function unfollow() {
  const where = { repo: did, collection: 'app.bsky.graph.follow' }
  const [follow] = (await agent.com.atproto.repo.listRecords({ ...where, limit: 1 })).data.records
  if (follow) await agent.com.atproto.repo.deleteRecord({ ...where, rkey: follow.uri.split('/').at(-1) })
}

async function regret() {
  for (const where of regrets.splice(0)) await agent.com.atproto.repo.deleteRecord(where)
}

/** Makes the writes, and waits until the gateway has heard of them on the PDS's firehose. */
async function change(...writes) {
  for (const each of writes) await each()
  const { rev } = (await agent.com.atproto.sync.getLatestCommit({ did })).data
  await until(
    async () =>
      (await get(url + repoPath(did), ZSTD, { method: 'HEAD' })).headers['atproto-repo-rev'] === rev,
    30_000,
  )
}

const client = new RepoClient({ gateway: url, plcUrl: reference.plcUrl })
const backup = `${cache.path}/backup.star-lite.zst`
const whole = await client.download(did, backup)

// A run that follows the PDS's firehose, and says how soon it has each new post.
const follower = new RepoClient({ plcUrl: reference.plcUrl, allowPrivateUpstreams: true })
const stopFollowing = new AbortController()
const backfilled = Promise.withResolvers()
const following = follower
  .sync(`${cache.path}/live`, {
    accounts: did,
    collections: 'app.bsky.feed.post',
    follow: true,
    relayUrl: reference.url,
    signal: stopFollowing.signal,
    onResult: backfilled.resolve,
    onChange({ action, key }) {
      if (!postedAt.has(key) || action !== 'create') return
      const delay = Math.round(performance.now() - postedAt.get(key))
      postedAt.delete(key)
      console.log(`\nLive: sync --follow had ${key}, proven, ${delay} ms after it was posted.`)
    },
  })
  .catch((error) => stopFollowing.signal.aborted || Promise.reject(error))
await Promise.race([backfilled.promise, following])

await change(post)
const update = await client.download(did, backup)
await client.close()
console.log(
  `\nAfter one new post, a saved copy was ${update.outcome} with ${formatSize(update.received)}, against ${formatSize(whole.received)} for the whole repo.`,
)
const heldByMirror = async () => (await get(`${mirror.url}/status.json`)).json.accounts.held
await until(async () => (await heldByMirror()) === 3, 30_000)
console.log(`\nA mirror has found and fetched ${await heldByMirror()} accounts unasked: ${mirror.url}/`)
console.log(`
Paste this into another terminal, and follow docs/guide.md:

  export DID=${did} PDS=${reference.url} STAR_LITE_GATEWAY=${url}
  export STAR_LITE_PLC_URL=${reference.plcUrl} STAR_LITE_ALLOW_PRIVATE_UPSTREAMS=1
  export MIRROR=${mirror.url} JETSTREAM=${jetstream.url} NEW_PDS=${spare.url} PASSWORD='${PASSWORD}'
  star-lite() { '${process.execPath}' '${BIN}' "$@"; }

Then try:

  star-lite get ${HANDLE} -o sample.car
  curl -fOJ ${url}/repos/${HANDLE}.star-lite.zst
  curl ${url}/repos/${HANDLE}.json

or open ${url}/?account=${HANDLE}

Serving until interrupted (Ctrl-C). Enter makes the account post, and drop a follow. The first time, it deletes a post too.`)
createInterface({ input: process.stdin }).on('line', () =>
  change(post, unfollow, regret).then(() => console.log('Posted, and dropped a follow.'), console.error),
)

await interrupted
stopFollowing.abort()
await following
await follower.close()
await stop()
await mirror.stop()
jetstream.stop()
await spare.stop()
await reference.stop()
cache.stop()
process.exit(0)

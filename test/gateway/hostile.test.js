// Field case 17. The gateway is a process of its own, with a cap on its heap; its resident size and its time are
// held to caps far above what it needs, so that only unbounded work trips them.
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { brotliCompressSync, constants, gzipSync, zstdCompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { BIN, repoPath, spawnGateway } from '../support/command.js'
import { get } from '../support/http.js'
import { seeded } from '../support/random.js'
import { blockOf, carOf, frameOf, layerOf, makeRepo, varintOf } from '../support/repo.js'
import { startCar, startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { filesUnder, memoryOf } from '../support/system.js'

const MAX_RSS_MIB = 400
const TIME_LIMIT = 60_000
const repo = await makeRepo()
const header = carOf(repo.cid, [])

/** As good as endless: it stops by itself only at several times the gateway's limit. */
function endless(chunkOf, headers) {
  function* chunks() {
    for (let index = 0, sent = 0; sent < 400e6; index++) {
      const chunk = chunkOf(index)
      sent += chunk.length
      yield chunk
    }
  }
  return {
    getRepo: (response) => pipeline(Readable.from(chunks()), startCar(response, headers)).catch(() => {}),
  }
}

const tinyBlocks = (index) =>
  index === 0
    ? header
    : Buffer.concat(
        Array.from({ length: 2000 }, (_, n) => frameOf(blockOf(Buffer.from(`${index}.${n}`.padEnd(60))))),
      )
const bomb = (coding, compress) => () => {
  const body = compress(Buffer.concat([header, ...Array(150).fill(frameOf(blockOf(Buffer.alloc(1e6))))]))
  return [repo, { getRepo: (response) => startCar(response, { 'content-encoding': coding }).end(body) }]
}
const wide = () => {
  const keys = Array.from({ length: 30_000 }, (_, n) => `a.b.c/${n}`).filter((key) => layerOf(key) === 0)
  return makeRepo({ records: keys.map((key) => [key, {}]) })
}
const skippable = Buffer.concat([Buffer.from('502a4d1800001000', 'hex'), Buffer.alloc(1 << 20)])

test.each([
  ['endless blocks', 'max-repo-size', () => [repo, endless(tinyBlocks)]],
  [
    'endless skippable frames',
    'max-repo-size',
    () => [repo, endless(() => skippable, { 'content-encoding': 'zstd' })],
  ],
  ['a gzip bomb', 'max-repo-size', bomb('gzip', gzipSync)],
  ['a zstd bomb', 'max-repo-size', bomb('zstd', zstdCompressSync)],
  [
    'a brotli bomb',
    'max-repo-size',
    bomb('br', (bytes) => brotliCompressSync(bytes, { params: { [constants.BROTLI_PARAM_QUALITY]: 2 } })),
  ],
  ['a zstd window of 1 GiB', 'zstd window', bomb('zstd', () => Buffer.from('28b52ffd00a0010000', 'hex'))],
  [
    'a length of 2^40',
    'max-repo-size',
    () => [repo, { body: Buffer.concat([header, varintOf(2 ** 40), repo.car()]) }],
  ],
  [
    'many keys on one large record',
    'max-repo-size',
    async () => {
      const block = blockOf(seeded(1).bytes(1e6))
      const records = Array.from({ length: 5000 }, (_, n) => [`a.b.c/${n}`, {}])
      return [await makeRepo({ records, editLeaves: (leaves) => leaves.map((leaf) => ({ ...leaf, block })) })]
    },
  ],
  ['a very wide node', 'MST node size', async () => [await wide()]],
  [
    'a very wide node in STAR-lite',
    'MST node size',
    () => wide().then((made) => [made, { body: made.starLite() }]),
  ],
])('17: %s is refused by its limit, in bounded memory and disk', async (_name, limit, arrange) => {
  const upstream = await scoped(startStandIn())
  const cacheDir = await scratchFolder()
  const launch = [process.execPath, '--max-old-space-size=96', BIN]
  const gateway = await scoped(
    spawnGateway(upstream.url, cacheDir, ['--max-repo-size', '64MiB', '--workers', 1], { launch }),
  )
  const { did } = upstream.host(...(await arrange())).repo
  const response = await get(gateway.url + repoPath(did), {}, { signal: AbortSignal.timeout(TIME_LIMIT) })
  expectError(response, 502, 'RepoTooLarge', limit)
  expect(filesUnder(cacheDir)).toEqual([])
  if (process.platform === 'linux') {
    expect(memoryOf(gateway.pid, 'VmHWM')).toBeLessThan(MAX_RSS_MIB)
  }
  const next = upstream.host(await makeRepo({ seed: 2 })).repo
  expectRepo(await get(gateway.url + repoPath(next.did)), next.starLite())
})

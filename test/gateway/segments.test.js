// Segments of the real size, through the gateway and the commands.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { crc32, zstdDecompressSync } from 'node:zlib'
import { decompress as mongodbZstd } from '@mongodb-js/zstd'
import { decompress as fzstd } from 'fzstd'
import { describe, expect, test } from 'vitest'
import { compressJoinable } from '../../src/runtime/compression/joinable.ts'
import { convertFile, readStarGate, verifyRepo } from '../../src/index.ts'
import { useChromium } from '../support/browser.js'
import { writeSnapshot } from '../support/cache-files.js'
import { repoPath } from '../support/command.js'
import { folderWith, linesOf, namesIn } from '../support/folder.js'
import { convert, faultOf, flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { changesByAtproto, diffOf, hostVersions } from '../support/history.js'
import { open, ZSTD } from '../support/http.js'
import { seeded } from '../support/random.js'
import { bulkyRecords, tidOf } from '../support/records.js'
import { commitEvent, startRelay } from '../support/relay.js'
import { makeRepo, sha256 } from '../support/repo.js'
import { indexFrameOf, splitFile } from '../support/segments.js'
import { startStandIn } from '../support/stand-in.js'
import {
  describeWith,
  expectBytes,
  expectRepo,
  scoped,
  scratchFolder,
  setUp,
  stalling,
} from '../support/suite.js'
import { run, until } from '../support/system.js'

const FOLLOW = 'app.bsky.graph.follow'
const random = seeded(1)
// Each record begins with a run of one byte, and so each segment does.
const padded = () => ({ a: 'a'.repeat(2040), text: random.bytes(1000).toString('hex') })
const records = Array.from({ length: 2000 }, (_, index) => [
  `${index < 1900 ? 'app.bsky.feed.post' : FOLLOW}/${tidOf(1.7e15 + index)}`,
  padded(),
])

/** The first version, and a second with one record more and one less. */
async function versionsOf(pairs) {
  const changed = [...pairs.slice(1), [`${pairs[pairs.length >> 1][0]}a`, padded()]]
  return [await makeRepo({ records: pairs }), await makeRepo({ records: changed, rev: tidOf(1.76e15) })]
}

const versions = await versionsOf(records)
const [first, second] = versions
const { did } = first
const snapshotIn = (gateway) => gateway.files().find((path) => path.endsWith('-snapshot'))

/** A cache file as far as its trailer, which is a saved file. */
function savedPartOf(file) {
  return file.subarray(0, -12 - file.readUInt32LE(file.length - 12))
}

/** Flips a bit in the middle of a segment, or of the index. */
function damage(path, place, partOf = (file) => file) {
  const file = readFileSync(path)
  const { frame, offsets } = splitFile(partOf(file))
  const at = place === 'index' ? frame.length + 100 : (offsets.at(place) + offsets.at(place + 1)) >> 1
  writeFileSync(path, flipped(file, at))
}

async function holding(repo, settings) {
  const { upstream, gateway } = await setUp({ maxStaleness: 0, ...settings })
  const account = hostVersions(upstream, [repo])
  return { upstream, gateway, account, cold: await gateway.getRepo(repo.did, '', ZSTD) }
}

/** Makes the value once for each repo. */
function oncePerRepo(make) {
  const made = new Map()
  return async (repo) => {
    if (!made.has(repo)) made.set(repo, await make(repo))
    return made.get(repo)
  }
}

/** What a gateway with an empty cache answers. */
const freshResponse = oncePerRepo(async (repo) => (await holding(repo)).cold)

async function patchedGateway(pair = versions) {
  const held = await holding(pair[0])
  hostVersions(held.upstream, pair)
  const patched = await held.gateway.getRepo(did, '', ZSTD)
  expect(patched.headers['cache-status']).toContain('patched')
  return { ...held, patched }
}

function expectAlike(response, fresh) {
  expectBytes(response.body, fresh.body)
  expect(response.headers.etag).toBe(fresh.headers.etag)
}

describe('the gateway', async () => {
  const bulky = await versionsOf(bulkyRecords(1, 400, 25_000))

  test.each([
    ['is sent whole', versions, undefined],
    ['is streamed', bulky, 'chunked'],
  ])(
    'gives a patched snapshot that %s the bytes and the ETag of a fresh one',
    async (_name, pair, coding) => {
      const { gateway, cold, patched } = await patchedGateway(pair)
      expectRepo(patched, pair[1].starLite())
      expect(patched.headers['transfer-encoding']).toBe(coding)
      expect(patched.headers.etag).not.toBe(cold.headers.etag)
      expectAlike(patched, await freshResponse(pair[1]))
      expectAlike(patched, await gateway.getRepo(did, '', ZSTD))
      // The index is stored, and not sent.
      const { frame, index } = splitFile(savedPartOf(readFileSync(snapshotIn(gateway))))
      expectBytes(patched.body, frame)
      expect(index.segments.length).toBeGreaterThan(3)
    },
  )

  test('gives another level another ETag', async () => {
    const [usual, quick] = [await holding(first), await holding(first, { zstdLevel: 1 })]
    expect(usual.cold.headers.etag).not.toBe(quick.cold.headers.etag)
  })

  test('lets a download that began while the upstream was sending be resumed under its ETag', async () => {
    const [repo] = bulky
    const { upstream, gateway } = await setUp()
    upstream.host(repo, { body: repo.car() })
    const streamed = await gateway.getRepo(did, '', ZSTD)
    const { etag } = streamed.headers
    const resumed = await gateway.getRepo(did, '', { ...ZSTD, range: 'bytes=1000-', 'if-range': etag })
    expect([resumed.status, resumed.headers.etag]).toEqual([206, etag])
    expectBytes(resumed.body, streamed.body.subarray(1000))
    expect((await gateway.getRepo(did, '', { ...ZSTD, 'if-none-match': etag })).status).toBe(304)
  })

  test('compresses again, at the next patch, what a slow upstream made it flush', async () => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    const stall = stalling(first.car(), 6e6)
    upstream.host(first, { getRepo: stall.handler })
    const client = await open(gateway.url + repoPath(did), ZSTD)
    stall.finish()
    const slow = await client.done
    expectRepo(slow, first.starLite())
    const { index } = splitFile(savedPartOf(readFileSync(snapshotIn(gateway))))
    expect(index.segments.some(({ flushed }) => flushed)).toBe(true)
    const held = await gateway.getRepo(did, '', ZSTD)
    expect(held.headers.etag).not.toBe((await freshResponse(first)).headers.etag)

    hostVersions(upstream, versions)
    expectAlike(await gateway.getRepo(did, '', ZSTD), await freshResponse(second))
  })

  test('folds its journal to the same bytes', async () => {
    const relay = await scoped(startRelay())
    const { upstream, gateway } = await setUp({ follow: true, relayUrl: relay.url, maxStaleness: 0 })
    const account = hostVersions(upstream, [first])
    await until(() => relay.clients.size > 0)
    await setTimeout(20)
    await gateway.getRepo(did, '', ZSTD)
    relay.emit('#commit', commitEvent(first, second))
    await relay.delivered()
    expectAlike(await gateway.getRepo(did, '', ZSTD), await freshResponse(second))
    expect(account.calls.getRepo).toBe(1)
  })

  test('serves a snapshot with no index as it is, and writes one at its next patch', async () => {
    const [upstream, cacheDir] = [await scoped(startStandIn()), await scratchFolder()]
    const stored = savedPartOf(readFileSync(writeSnapshot(cacheDir, first, first.starLite(), upstream.url)))
    const gateway = await scoped(startGateway(upstream.url, { cacheDir, maxStaleness: 0 }))
    const account = hostVersions(upstream, [first])
    expectBytes((await gateway.getRepo(did, '', ZSTD)).body, stored)
    expect((await gateway.get(`/repos/${did}.json?sizes=false`)).json.records).toBe(2000)
    const slice = await gateway.getRepo(did, `accept=car&collection=${FOLLOW}`)
    expectRepo(slice, await convert(first.car(), 'car', { collections: FOLLOW }))

    hostVersions(upstream, versions)
    expectAlike(await gateway.getRepo(did, '', ZSTD), await freshResponse(second))
    expect([account.whole, splitFile(savedPartOf(readFileSync(snapshotIn(gateway)))).index]).toEqual([
      0,
      expect.anything(),
    ])
  })

  describe('reads only the segments that it needs', () => {
    const [key] = records.at(-1)
    const READS = {
      async 'a slice'(gateway) {
        for (const format of ['car', 'star-l0', 'star-lite']) {
          const response = await gateway.getRepo(did, `accept=${format}&collection=${FOLLOW}`)
          expectRepo(response, await convert(first.car(), format, { collections: FOLLOW }))
        }
      },
      async 'a record by StarGate'(gateway) {
        const [collection, rkey] = key.split('/')
        const { body } = await gateway.get(`/ipfs/${first.cid}/${key}`)
        const found = readStarGate(body, { commit: String(first.cid), collection, rkey })
        expect(await Array.fromAsync(found, ({ value }) => value)).toEqual([records.at(-1)[1]])
      },
      async 'the summary without sizes'(gateway) {
        const { json } = await gateway.get(`/repos/${did}.json?sizes=false`)
        const { root, records: count, collections } = await verifyRepo(first.car())
        expect(json).toMatchObject({ did, root, records: count, collections, commit: String(first.cid) })
        expect(json).not.toHaveProperty('sizes')
      },
    }

    test.each(Object.keys(READS))('for %s, so damage elsewhere goes unseen', async (name) => {
      const { gateway, account } = await holding(first)
      damage(snapshotIn(gateway), 0, savedPartOf)
      await READS[name](gateway)
      expect(account.whole).toBe(1)
    })

    test.each(Object.keys(READS))('for %s, or all of them if the index is damaged', async (name) => {
      const { gateway, account } = await holding(first)
      damage(snapshotIn(gateway), 'index', savedPartOf)
      await READS[name](gateway)
      expect(account.whole).toBe(1)
    })

    test.each(['a slice', 'a record by StarGate'])(
      'for %s, and fetches again if one is damaged',
      async (name) => {
        const { gateway, account } = await holding(first)
        damage(snapshotIn(gateway), -2, savedPartOf)
        await READS[name](gateway)
        expect(account.whole).toBe(2)
      },
    )
  })

  test('gives the sizes unless they are declined, and the same counts either way', async () => {
    const { gateway, cold } = await holding(first)
    const { sizes, ...rest } = (await gateway.get(`/repos/${did}.json`)).json
    expect(sizes['star-lite']).toEqual({ identity: first.starLite().length, zstd: cold.body.length })
    expect((await gateway.get(`/repos/${did}.json?sizes=false`)).json).toEqual({
      ...rest,
      confirmedAt: expect.any(String),
    })
  })

  test.each([
    ['a segment that it would copy', -2, 2],
    ['the index', 'index', 1],
  ])('does not patch a flipped bit in %s forward', async (_name, place, downloads) => {
    const { upstream, gateway, account } = await holding(first)
    damage(snapshotIn(gateway), place, savedPartOf)
    hostVersions(upstream, versions)
    expectAlike(await gateway.getRepo(did, '', ZSTD), await freshResponse(second))
    expect(account.whole).toBe(downloads)
  })
})

/** The `.star-lite.zst` of a fresh conversion. */
const fileOf = oncePerRepo(async (repo) => {
  const { cwd, read } = await folderWith({ 'in.car': repo.shuffledCar() })
  await convertFile(join(cwd, 'in.car'), join(cwd, 'out.star-lite.zst'))
  return read('out.star-lite.zst')
})

describeWith(['curl', 'zstd', 'chromium'], 'other decoders', () => {
  const visit = useChromium()
  const OF_BYTES = {
    zstd: async (bytes) => (await run('zstd', ['-dc'], { input: bytes })).stdout,
    fzstd,
    '@mongodb-js/zstd': mongodbZstd,
    node: zstdDecompressSync,
  }

  test('read a patched response', async () => {
    const { gateway, patched } = await patchedGateway()
    const url = gateway.url + repoPath(did)
    const expected = second.starLite()
    for (const decode of Object.values(OF_BYTES)) expectBytes(await decode(patched.body), expected)

    const fetched = await fetch(url, { headers: ZSTD })
    expect(fetched.headers.get('content-encoding')).toBe('zstd')
    expectBytes(await fetched.bytes(), expected)
    const curled = await run('curl', ['-sf', '--compressed', '-H', 'accept-encoding: zstd', url])
    expectBytes(curled.stdout, expected)

    const { page } = await visit(`${gateway.url}/xrpc/_health`)
    const inBrowser = await page.evaluate(async (url) => {
      const response = await fetch(url)
      const digest = await crypto.subtle.digest('SHA-256', await response.arrayBuffer())
      return [response.headers.get('content-encoding'), [...new Uint8Array(digest)]]
    }, url)
    expect(inBrowser).toEqual(['zstd', [...Buffer.from(sha256(expected), 'hex')]])
  })

  test('read a saved file, and pass over its index', async () => {
    const file = await fileOf(second)
    expect(splitFile(file).index.segments.length).toBeGreaterThan(3)
    for (const decode of Object.values(OF_BYTES)) expectBytes(await decode(file), second.starLite())
  })
})

describe('a saved file', () => {
  const NAME = 'a.star-lite.zst'

  test('is the same from get, sync and convert, fresh or patched, and sync lists its changes', async () => {
    const upstream = await scoped(startStandIn())
    const account = hostVersions(upstream, [first])
    const files = { 'first.car': first.car(), 'diff.car': diffOf(first, second) }
    const { command, read, cwd } = await folderWith(files, upstream.url)
    const expectAll = async (repo, conversion) => {
      for (const line of [`get ${did} -o ${NAME}`, `sync repos ${did} --changes changes`, conversion]) {
        expect(await command(line)).toMatchObject({ code: 0 })
      }
      const fresh = await fileOf(repo)
      const [synced] = namesIn(join(cwd, 'repos'))
      for (const name of [NAME, `repos/${synced}`, 'b.star-lite.zst']) expectBytes(read(name), fresh)
    }
    await expectAll(first, 'convert first.car b.star-lite.zst')
    hostVersions(upstream, versions)
    await expectAll(second, 'convert diff.car b.star-lite.zst --base b.star-lite.zst')
    expect(account.whole).toBe(2)
    const listed = linesOf(read('changes')).slice(records.length)
    expect(listed.map(({ action, key, cid }) => [action, key, cid])).toEqual(
      await changesByAtproto(first, second),
    )
  })

  test('gives cat a record from its own segment, while verify reads everything', async () => {
    const { command, cwd } = await folderWith({ [NAME]: await fileOf(first) })
    damage(join(cwd, NAME), 0)
    const [key, value] = records.at(-1)
    expect(linesOf((await command(`cat ${NAME} ${key}`)).text)).toMatchObject([{ key, value }])
    expect(linesOf((await command(`cat ${NAME} ${FOLLOW}`)).text)).toHaveLength(100)
    expect((await command(`cat ${NAME} ${FOLLOW}s`)).stderr).toContain(`did you mean ${FOLLOW}?`)
    expect(await command(`cat ${NAME} ${records[0][0]}`)).toMatchObject({ code: 1, text: '' })
    expect((await command(`verify ${NAME} --offline`)).code).toBe(1)
  })

  test.each([
    ['a segment that would be copied', (file) => splitFile(file).offsets.at(-2) + 1000],
    ["the archive's magic", () => 9],
    ['the signature', (file) => file.indexOf('csigX@') + 20],
  ])('with a flipped bit in %s is set aside by get, and refused by others', async (_name, spotOf) => {
    const upstream = await scoped(startStandIn())
    hostVersions(upstream, versions)
    const file = await fileOf(first)
    const damaged = flipped(file, spotOf(file))
    const { command, read, cwd } = await folderWith(
      { [NAME]: damaged, diff: diffOf(first, second) },
      upstream.url,
    )
    const [path, output] = [NAME, 'b.star-lite.zst'].map((name) => join(cwd, name))
    await faultOf(convertFile(path, output))
    await faultOf(convertFile(join(cwd, 'diff'), output, { base: path }))
    expect((await command(`verify ${NAME} --offline`)).code).toBe(1)
    expect(await command(`diff ${NAME} diff`)).toMatchObject({ code: 1, text: '' })

    expect(await command(`get ${did} -o ${NAME}`)).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('was damaged'),
    })
    expectBytes(read(NAME), await fileOf(second))
    expectBytes(read(namesIn(cwd).find((name) => name.includes('damaged'))), damaged)
  })

  test('whose segment was edited, and its checksum redone, is never copied forward', async () => {
    const file = await fileOf(first)
    const { frame, index, offsets } = splitFile(file)
    const [before, after] = [frame.subarray(0, offsets.at(-2)), frame.subarray(offsets.at(-1))]
    const last = zstdDecompressSync(frame).subarray(-index.segments.at(-1).size)
    const blocks = await compressJoinable(flipped(last, last.length - 10), 6)
    Object.assign(index.segments.at(-1), { length: blocks.length, checksum: crc32(blocks) })
    const forged = Buffer.concat([before, blocks, after, indexFrameOf(index)])

    const upstream = await scoped(startStandIn())
    hostVersions(upstream, [first])
    const files = { [NAME]: forged, diff: diffOf(first, second) }
    const { command, read, cwd } = await folderWith(files, upstream.url)
    const converting = convertFile(join(cwd, 'diff'), join(cwd, `b.${NAME}`), { base: join(cwd, NAME) })
    expect((await faultOf(converting)).code).toBe('RootMismatch')
    expect((await command(`convert diff b.${NAME} --base ${NAME}`)).code).toBe(1)

    await command(`sync repos ${did}`)
    const synced = `repos/${namesIn(join(cwd, 'repos'))[0]}`
    writeFileSync(join(cwd, synced), forged)
    hostVersions(upstream, versions)
    for (const line of [`get ${did} -o ${NAME}`, 'sync repos']) {
      expect(await command(line)).toMatchObject({ code: 0, stderr: expect.stringContaining('was damaged') })
    }
    const fresh = await fileOf(second)
    for (const name of [NAME, synced]) expectBytes(read(name), fresh)
  })

  test('that has no index, as from curl, is set aside by get if its first bytes are garbled', async () => {
    const upstream = await scoped(startStandIn())
    hostVersions(upstream, [first])
    const garbled = Buffer.from(splitFile(await fileOf(first)).frame).fill('x', 9, 25)
    const { command, read, cwd } = await folderWith({ [NAME]: garbled }, upstream.url)
    expect((await command(`get ${did} -o ${NAME}`)).stderr).toContain('was damaged')
    expectBytes(read(namesIn(cwd).find((name) => name.includes('damaged'))), garbled)
  })

  test('of up to 2 MiB is one ordinary frame, with its checksum', async () => {
    const repo = await makeRepo({ records: records.slice(0, 500) })
    const file = await fileOf(repo)
    expect(repo.starLite().length / 2 ** 20).toBeCloseTo(1.96, 1)
    expect([splitFile(file).index, file[4] & 4]).toEqual([undefined, 4])
  })
})

test('a repo whose index would be too large is saved without one', async () => {
  const names = Array.from({ length: 5000 }, (_, index) => `a.b.${String(index).padStart(800, 'c')}/x`)
  const repo = await makeRepo({ records: names.map((key) => [key, {}]) })
  const file = await fileOf(repo)
  expect(splitFile(file).index).toBeUndefined()
  expectBytes(zstdDecompressSync(file), repo.starLite())
})

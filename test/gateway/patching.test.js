// A repo that has changed costs its change: at the gateway, and in a file that `get` or a RepoClient keeps.
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { RepoClient } from '../../src/index.ts'
import { folderWith, linesOf } from '../support/folder.js'
import { convert, flipped } from '../support/format.js'
import { changesByAtproto, diffOf, hostVersions, newBlocks, startHistory } from '../support/history.js'
import { seeded } from '../support/random.js'
import { carOf, makeRepo } from '../support/repo.js'
import { sendJson, startCar } from '../support/stand-in.js'
import { expectBytes, expectRepo, scoped, scratchFolder, setUp } from '../support/suite.js'

const history = await startHistory(seeded(3), 200)
for (const n of [1, 2])
  await history.step(
    (records) => void records.set(`a.b.c/new${n}`, { n }).delete(records.keys().next().value),
  )
const { versions } = history
const [first, second, third] = versions
const { did } = first
const forged = await makeRepo({ keySeed: 9, rev: third.rev })
const sending = (bodyOf) => (response, old, next) => startCar(response).end(bodyOf(old, next))

/** Each gives a function that brings its copy up to date, and says whether that was by a diff. */
const KEEPERS = {
  'the gateway': (_upstream, gateway) => async (expected) => {
    const response = await gateway.getRepo(did)
    expectRepo(response, expected.starLite())
    return response.headers['cache-status'] === 'star-lite; fwd=miss; detail=patched'
  },
  async 'a client'(upstream) {
    const client = new RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true })
    await scoped({ stop: () => client.close() })
    const path = join(await scratchFolder(), 'repo.star-lite')
    return async (expected) => {
      const { outcome, records, commit } = await client.download(did, path)
      expectBytes(readFileSync(path), expected.starLite())
      expect([records, commit.rev]).toEqual([expected.leaves.length, expected.rev])
      return outcome === 'patched'
    }
  },
}

describe.each(Object.keys(KEEPERS))('%s', (keeper) => {
  test.each([
    ['is sound', undefined, true, 0, 2],
    ['is the whole repo', sending((_old, next) => next.shuffledCar()), false, 0, 2],
    ['is the whole repo as STAR-lite', sending((_old, next) => next.starLite()), false, 0, 2],
    ['is refused', (response) => sendJson(response, 400, { error: 'InvalidRequest' }), false, 2, 1],
    ['meets a 500', (response) => sendJson(response, 500, {}), false, 2, 2],
    ['is forged', sending((old) => diffOf(old, forged)), false, 2, 2],
    ['is changed', sending((old, next) => flipped(diffOf(old, next), -1)), false, 2, 2],
    ['is cut', sending((old, next) => diffOf(old, next).subarray(0, -5)), false, 2, 2],
    [
      'lacks a block',
      sending((old, next) => carOf(next.cid, newBlocks(old, next).slice(0, -1))),
      false,
      2,
      2,
    ],
    ['is dropped', (response) => response.destroy(), false, 2, 2],
  ])('follows two writes where the diff %s', async (_name, since, patched, wholes, diffs) => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    const update = await KEEPERS[keeper](upstream, gateway)
    const account = hostVersions(upstream, [first])
    await update(first)
    for (const count of [2, 3]) {
      hostVersions(upstream, versions.slice(0, count), { since })
      expect(await update(versions[count - 1])).toBe(patched)
    }
    expect([account.whole - 1, account.calls.getRepo - account.whole]).toEqual([wholes, diffs])
  })
})

test('a since call stands in for getLatestCommit when its budget is spent, and the metrics have the outcomes', async () => {
  const { upstream, gateway } = await setUp({ maxStaleness: 0 })
  const getLatestCommit = (response) => sendJson(response, 429, {}, { 'retry-after': 300 })
  const statuses = []
  for (const count of [1, 1, 2, 2]) {
    const account = hostVersions(upstream, versions.slice(0, count), { getLatestCommit })
    statuses.push((await gateway.getRepo(did)).headers['cache-status'].split(/[;=] ?/).at(-1))
    expect(account.whole).toBe(1)
  }
  expect(statuses).toEqual(['miss', 'revalidated', 'patched', 'revalidated'])
  expect(String((await gateway.get('/metrics')).body)).toMatch(
    /diffs_total\{outcome="unchanged"\} 2\n.*diffs_total\{outcome="patched"\} 1/,
  )
})

describe('get onto a file', () => {
  test.each(['a.star-lite.zst', 'a.car', 'a.star --collection a.b.c'])(
    '%s fetches the diff, and leaves a current one untouched',
    async (output) => {
      const { upstream, gateway } = await setUp({ maxStaleness: 0 })
      const { command, read, cwd } = await folderWith({}, upstream.url)
      const [name] = output.split(' ')
      const get = async (file) => (await command(`get ${did} --gateway ${gateway.url} -o ${file}`)).stderr
      const account = hostVersions(upstream, [first])
      await get(output)
      hostVersions(upstream, versions)
      expect(await get(output)).toContain('from a diff of')
      const before = statSync(join(cwd, name))
      expect(await get(output)).toContain('is current')
      expect([statSync(join(cwd, name)).ctimeMs, account.whole]).toEqual([before.ctimeMs, 1])
      await get(`fresh-${output}`)
      expectBytes(read(name), read(`fresh-${name}`))
    },
  )

  test.each([
    ['is damaged', () => flipped(third.starLite(), -1)],
    ['is of another account', async () => (await makeRepo({ seed: 5 })).starLite()],
    ['is a slice', () => convert(third.car(), 'star-l0', { collections: ['a.b.c'] })],
    ['is in another format', () => third.car()],
    ['is no archive', () => 'notes'],
  ])('that %s gives what a whole download would', async (_name, contentOf) => {
    const { upstream } = await setUp()
    hostVersions(upstream, versions)
    const { command, read } = await folderWith({ 'a.star-lite': await contentOf() }, upstream.url)
    expect((await command(`get ${did} -o a.star-lite`)).code).toBe(0)
    expectBytes(read('a.star-lite'), third.starLite())
  })

  test("is not set back to a gateway's stale copy", async () => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    const account = upstream.host(first)
    await gateway.getRepo(did)
    account.on.pds = (response) => sendJson(response, 503, {})
    const { command, read } = await folderWith({ 'a.car': third.car() }, upstream.url)
    expect(await command(`get ${did} -o a.car --gateway ${gateway.url}`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('stale'),
    })
    expectBytes(read('a.car'), third.car())
  })
})

test('convert --base applies a diff offline, keeps the old file if it cannot, and diff lists the changes', async () => {
  const { command, read, cwd } = await folderWith({
    old: first.starLite(),
    d1: diffOf(first, second),
    d2: diffOf(second, third),
    new: second.car(),
  })
  const expected = await changesByAtproto(first, second)
  for (const next of ['d1', 'new']) {
    const lines = linesOf((await command(`diff old ${next}`)).text)
    expect(lines.map(({ action, key, cid }) => [action, key, cid])).toEqual(expected)
    expect(lines.map(({ did, rev, value }) => [did, rev, value])).toEqual(
      expected.map(([action]) => [did, second.rev, action === 'create' ? { n: 1 } : undefined]),
    )
  }
  writeFileSync(join(cwd, 'a.star-lite.zst'), first.starLite())
  expect(await command('convert d2 a.star-lite.zst --base a.star-lite.zst')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('for another base'),
  })
  expectBytes(read('a.star-lite.zst'), first.starLite())
  for (const diff of ['d1', 'd2']) await command(`convert ${diff} a.star-lite.zst --base a.star-lite.zst`)
  expectBytes(zstdDecompressSync(read('a.star-lite.zst')), third.starLite())
  expect((await command('cat d1')).stderr).toContain('--base')
  expect((await command('diff absent d1')).stderr).toContain('absent: there is no such file')
})

import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { constants, gunzipSync, zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { repoPath } from '../support/command.js'
import { convert, flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { open, ZSTD } from '../support/http.js'
import { seeded } from '../support/random.js'
import { makeRepo } from '../support/repo.js'
import { STAR_LITE, startCar, startStandIn } from '../support/stand-in.js'
import {
  describeWith,
  expectBytes,
  expectError,
  expectRepo,
  scoped,
  scratchFolder,
  setUp,
  stalling,
} from '../support/suite.js'
import { run, until } from '../support/system.js'

const repo = await makeRepo({ count: 42_000 })
const { did } = repo
const car = repo.car()
const starLite = repo.starLite()
const small = await makeRepo({ seed: 2, count: 200 })

const SO_FAR = {
  zstd: (bytes) => zstdDecompressSync(bytes, { finishFlush: constants.ZSTD_e_flush }),
  gzip: (bytes) => gunzipSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH }),
  identity: (bytes) => bytes,
}

describe.each(Object.keys(SO_FAR))('a stream-ordered 14 MB upstream that stalls, under %s', (coding) => {
  async function begin() {
    const { upstream, gateway } = await setUp()
    const stall = stalling(car, car.length - 100_000)
    upstream.host(repo, { body: car, getRepo: stall.handler })
    const client = await open(gateway.url + repoPath(did), { 'accept-encoding': coding })
    await until(
      () =>
        client.received().length > 0 && SO_FAR[coding](client.received()).length > starLite.length - 100_000,
    )
    const soFar = SO_FAR[coding](client.received())
    expect(car.length).toBeGreaterThan(14e6)
    expectBytes(soFar, starLite.subarray(0, soFar.length))
    return { gateway, stall, client }
  }

  test('has given the client its records, and can still finish', async () => {
    const { stall, client } = await begin()
    stall.finish()
    expectRepo(await client.done, starLite)
  })

  test.each(['a dropped connection', 'a changed byte', 'an early end'])(
    'then %s fails the transfer',
    async (fault) => {
      const { gateway, stall, client } = await begin()
      if (fault === 'a dropped connection') stall.drop()
      else stall.finish(fault === 'a changed byte' ? flipped(car, -1) : car.subarray(0, -500))
      const response = await client.done
      expect([response.status, response.complete]).toEqual([200, false])
      if (coding !== 'identity') expect(response.decoded).toThrow('unexpected end')
      await until(
        () => gateway.files().length === 0 && gateway.logs.some(({ outcome }) => outcome === 'destroyed'),
      )
    },
  )
})

test('a small download that is slow starts to stream after five seconds', async () => {
  const { upstream, gateway } = await setUp()
  const stall = stalling(small.car(), 30_000)
  upstream.host(small, { getRepo: stall.handler })
  const client = await open(gateway.url + repoPath(small.did), ZSTD)
  expect(client.headers['content-length']).toBeUndefined()
  stall.finish()
  expectRepo(await client.done, small.starLite())
})

test('50 clients in mixed formats cause one download, and those who hang up or stop reading harm no one', async () => {
  const { upstream, gateway } = await setUp({ workers: 2 })
  const stall = stalling(car, car.length >> 1)
  const account = upstream.host(repo, { getRepo: stall.handler })
  const expected = { 'star-lite': starLite, car, 'star-l0': await convert(car, 'star-l0') }
  const random = seeded(1)
  const clients = Array.from({ length: 50 }, async () => {
    const format = random.pick(Object.keys(expected))
    const headers = { 'accept-encoding': random.pick(['zstd', 'zstd', 'br', 'identity']) }
    expectRepo(await gateway.getRepo(did, `accept=${format}`, headers), expected[format])
  })
  const [quitter, sleeper] = await Promise.all(
    [ZSTD, {}].map((headers) => open(gateway.url + repoPath(did), headers)),
  )
  quitter.response.destroy()
  sleeper.response.pause()
  stall.finish()
  await Promise.all(clients)
  sleeper.response.resume()
  expectRepo(await sleeper.done, starLite)
  expect(account.calls).toMatchObject({ document: 1, getRepo: 1 })
})

describeWith(['curl'], 'curl -C -', () => {
  test.each(['star-lite.zst', 'star-lite'])(
    'resumes a broken cold download of .%s to the same bytes',
    async (ending) => {
      const { upstream, gateway } = await setUp()
      const stall = stalling(car, car.length >> 1)
      const account = upstream.host(repo, { getRepo: stall.handler })
      const file = join(await scratchFolder(), 'download')
      const args = ['-sf', '-o', file, '-w', '%{http_code}', `${gateway.url}/repos/${did}.${ending}`]
      const first = spawn('curl', args)
      await until(() => statSync(file, { throwIfNoEntry: false })?.size > 500_000)
      first.kill('SIGKILL')
      await once(first, 'exit')

      const resumed = run('curl', ['-C', '-', ...args])
      stall.finish()
      expect(await resumed).toMatchObject({ code: 0, text: '206' })
      expectBytes(
        ending.endsWith('zst') ? zstdDecompressSync(readFileSync(file)) : readFileSync(file),
        starLite,
      )
      expect(account.calls.getRepo).toBe(1)
    },
  )
})

describe('an upstream that answers in STAR-lite', () => {
  const answering = (body) => (response) =>
    startCar(response, { 'content-type': STAR_LITE, 'content-encoding': 'zstd' }).end(zstdCompressSync(body))

  test('is passed on only once its root holds', async () => {
    const { upstream, gateway } = await setUp()
    upstream.host(repo, { getRepo: answering(flipped(starLite, -1)) })
    expectError(await gateway.getRepo(did), 502, 'InvalidRepo', repo.root)
  })

  test('must hold a commit', async () => {
    const { upstream, gateway } = await setUp()
    upstream.host(small, { getRepo: answering(small.starLiteSlice(small.leaves)) })
    expectError(await gateway.getRepo(small.did), 502, 'InvalidRepo', 'no signed commit')
  })

  test('may be another gateway', async () => {
    const { upstream, gateway: inner } = await setUp()
    upstream.host(repo)
    const directory = await scoped(startStandIn())
    directory.host(repo, { body: car, pds: inner.url })
    const outer = await scoped(startGateway(directory.url, { maxStaleness: 0 }))
    expectRepo(await outer.getRepo(did, 'accept=car'), car)
    expect((await outer.getRepo(did, '', ZSTD)).headers['cache-status']).toContain('revalidated')
    expect(inner.logs.find(({ msg }) => msg === 'request')).toMatchObject({
      format: 'star-lite',
      coding: 'zstd',
    })
  })
})

test('a worker that crashes fails only its own job, and is replaced', async () => {
  const { upstream, gateway } = await setUp({ workers: 2 })
  const repos = [small, await makeRepo({ seed: 3, count: 200 })]
  const stalls = repos.map((each) => stalling(each.car(), 30_000))
  repos.forEach((each, index) => upstream.host(each, { getRepo: stalls[index].handler }))
  // Both have begun to stream, so each worker is running one of them.
  const clients = await Promise.all(repos.map((each) => open(gateway.url + repoPath(each.did), ZSTD)))
  const [victim] = gateway.parts.pool.threads
  await victim.terminate()
  stalls.forEach((stall) => stall.finish())
  const responses = await Promise.all(clients.map(({ done }) => done))
  expect(responses.map(({ complete }) => complete).sort()).toEqual([false, true])

  await until(() => gateway.parts.pool.threads.length === 2)
  expect(gateway.parts.pool.threads).not.toContain(victim)
  for (const each of repos) {
    upstream.host(each)
    expectRepo(await gateway.getRepo(each.did), each.starLite())
  }
})

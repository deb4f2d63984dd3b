import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { zstdDecompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { BIN, repoPath, spawnGateway } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { startGateway } from '../support/gateway.js'
import { diffOf, hostVersions } from '../support/history.js'
import { get, ZSTD } from '../support/http.js'
import { seeded } from '../support/random.js'
import { accountRecords, bulkyRecords, tidOf } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { makeRepo } from '../support/repo.js'
import { sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { expectBytes, expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { filesUnder } from '../support/system.js'
import { heldBy, writerFor } from '../support/writer.js'

test('100 rounds of random writes to the reference PDS cost the gateway one whole download, and get one', async () => {
  const pds = await scoped(startReference())
  const account = await pds.createAccount('changing-account.test', accountRecords(1, 200))
  const gateway = await scoped(startGateway(pds.plcUrl, { maxStaleness: 0 }))
  const { command, read } = await folderWith({}, pds.plcUrl)
  const random = seeded(1)
  const write = writerFor(account, random)
  for (let round = 0; round <= 100; round++) {
    for (let commits = 1 + random.below(3); commits > 0; commits--) await write()
    const [{ starLite }, response] = await Promise.all([
      heldBy(pds, account.did),
      gateway.getRepo(account.did),
      command(`get ${account.did} -o a.star-lite.zst`),
    ])
    expectRepo(response, starLite)
    expectBytes(zstdDecompressSync(read('a.star-lite.zst')), starLite)
    expect(pds.wholeDownloads()).toBe(2)
  }
}, 300_000)

test('SIGKILL while patching leaves the old version or the new, in the cache and in the file', async () => {
  const records = bulkyRecords(1, 500, 25_000)
  const upstream = await scoped(startStandIn())
  const cacheDir = await scratchFolder()
  const { cwd, env, read } = await folderWith({}, upstream.url)
  const start = () => scoped(spawnGateway(upstream.url, cacheDir, ['--workers', 1, '--max-staleness', 0]))
  const versions = [await makeRepo({ records })]
  const path = repoPath(versions[0].did)
  const random = seeded(2)
  const seen = new Set()
  let gateway = await start()
  for (const delay of [0, 30, 80, 150, 250, 400, 3000]) {
    const old = versions.at(-1)
    hostVersions(upstream, versions)
    await get(gateway.url + path, ZSTD)
    writeFileSync(join(cwd, 'a.car'), old.car())
    const next = await makeRepo({
      records: [...records, ['a.b.c/new', { delay }]],
      rev: tidOf(1.76e15 + delay),
    })
    versions.push(next)
    // The gateway asks only once `get` has, so that both are patching at the same time.
    const asked = Promise.withResolvers()
    const account = hostVersions(upstream, versions, {
      since: (response) => asked.resolve(startCar(response).end(diffOf(old, next))),
    })
    const child = spawn(process.execPath, [BIN, 'get', old.did, '-o', 'a.car'], { cwd, env, stdio: 'ignore' })
    const exited = once(child, 'exit')
    await asked.promise
    get(gateway.url + path, ZSTD).catch(() => {})
    await setTimeout(delay * (0.5 + random.next()))
    child.kill('SIGKILL')
    await Promise.all([gateway.stop('SIGKILL'), exited])

    account.on = { pds: (response) => sendJson(response, 503, {}) }
    gateway = await start()
    const cached = await get(gateway.url + path, ZSTD)
    const inCache = cached.headers['atproto-repo-rev'] === next.rev ? next : old
    expectRepo(cached, inCache.starLite())
    expect(filesUnder(cacheDir)).toHaveLength(1)
    const inFile = read('a.car').equals(next.car()) ? next : old
    expectBytes(read('a.car'), inFile.car())
    seen.add(`cache ${inCache === next}`).add(`file ${inFile === next}`)
  }
  expect(seen.size).toBe(4)
})

// What the library and the plugin may not do to the process that they run in, and the commands do to their own.
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { BIN, repoPath, ROOT, spawnGateway } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { get } from '../support/http.js'
import { bulkyRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { scoped } from '../support/suite.js'
import { run } from '../support/system.js'

const repo = await makeRepo({ records: bulkyRecords(1, 10, 500_000) })

/** `--trace-gc` begins each line with the thread's isolate, and gives "testing" as the reason for a forced collection. */
const threadsThatForced = (trace) => new Set(trace.match(/^\[\d+:\w+\](?=.* testing)/gm)).size

async function prepare() {
  const upstream = await scoped(startStandIn())
  upstream.host(repo)
  return { upstream, ...(await folderWith({}, upstream.url)) }
}

const HOST = `
  import { syncBuiltinESMExports } from 'node:module'
  import v8 from 'node:v8'
  import Fastify from ${JSON.stringify(import.meta.resolve('fastify'))}
  const flags = []
  const { setFlagsFromString } = v8
  v8.setFlagsFromString = (flag) => flags.push(flag) && setFlagsFromString(flag)
  syncBuiltinESMExports()

  const { gateway, RepoClient } = await import(${JSON.stringify(`${ROOT}dist/src/index.js`)})
  const settings = { plcUrl: process.env.STAR_LITE_PLC_URL, allowPrivateUpstreams: true }
  const client = new RepoClient(settings)
  const { records } = await client.download('${repo.did}', 'repo.car')
  const { downloaded } = await client.sync('synced', { accounts: ['${repo.did}'], onChange() {} })
  await client.close()
  const app = Fastify()
  await app.register(gateway, { ...settings, cacheDir: 'cache', workers: 1 })
  const { statusCode } = await app.inject('${repoPath(repo.did)}')
  await app.close()
  console.error(JSON.stringify({ records, downloaded, statusCode, flags }))`

test.each([[[]], [['--expose-gc']]])(
  "the library and the plugin set no V8 flag and force no collection in any thread, with the host's flags %j",
  async (flags) => {
    const { cwd, env } = await prepare()
    const args = [...flags, '--trace-gc', '--input-type=module', '-e', HOST]
    const { text, stderr } = await run(process.execPath, args, {
      cwd,
      env: { ...env, NODE_NO_WARNINGS: '1' },
    })
    expect([stderr, threadsThatForced(text)]).toEqual([
      '{"records":10,"downloaded":1,"statusCode":200,"flags":[]}\n',
      0,
    ])
  },
)

test('a command forces collections', async () => {
  const { cwd, env } = await prepare()
  const args = ['--trace-gc', BIN, 'get', repo.did, '-o', 'repo.car']
  const { code, text } = await run(process.execPath, args, { cwd, env })
  expect([code, threadsThatForced(text)]).toEqual([0, 1])
})

test("so does the server's worker", async () => {
  const { upstream, cwd } = await prepare()
  const launch = [process.execPath, '--trace-gc', BIN]
  const gateway = await scoped(spawnGateway(upstream.url, join(cwd, 'cache'), ['--workers', 1], { launch }))
  expect((await get(gateway.url + repoPath(repo.did))).status).toBe(200)
  await gateway.stop()
  await expect.poll(() => threadsThatForced(gateway.output())).toBe(2)
})

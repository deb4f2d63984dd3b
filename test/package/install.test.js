import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { repoPath, ROOT, spawnGateway } from '../support/command.js'
import { get } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectBytes, expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { copyCheckout, succeed, USER_ENV } from './support.js'

async function packed(folder) {
  await succeed('npm', ['pack', '--pack-destination', folder], { cwd: ROOT })
  return join(folder, readdirSync(folder)[0])
}

async function gitUrl(cwd) {
  await copyCheckout(cwd)
  await succeed('git', ['init', '-q'], { cwd })
  await succeed('git', ['add', '-A'], { cwd })
  await succeed(
    'git',
    ['-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-qm', 'Copy'],
    { cwd },
  )
  return `git+file://${cwd}`
}

test.each([
  ['npm pack', packed],
  ['a git URL', gitUrl],
])("installed from %s, it serves and converts on the machine's own Node", async (_name, source) => {
  const cwd = await scratchFolder()
  writeFileSync(join(cwd, 'package.json'), '{"type":"module"}')
  await succeed('npm', ['install', await source(await scratchFolder())], { cwd })

  const installed = join(cwd, 'node_modules/star-lite-gateway')
  expect(
    readdirSync(installed)
      .filter((name) => name !== 'node_modules')
      .sort(),
  ).toEqual(['LICENSE', 'README.md', 'bin', 'dist', 'package.json'])
  for (const tool of ['node', 'typescript', 'vitest', 'esbuild', '@atproto/pds', '@atproto/repo']) {
    expect([tool, existsSync(join(cwd, 'node_modules', tool))]).toEqual([tool, false])
  }

  const repo = await makeRepo({ count: 500 })
  const command = join(cwd, 'node_modules/.bin/star-lite')
  writeFileSync(join(cwd, 'in.car'), repo.shuffledCar())
  await succeed(command, ['convert', 'in.car', 'out.star-lite'], { cwd })
  expectBytes(readFileSync(join(cwd, 'out.star-lite')), repo.starLite())

  const upstream = await scoped(startStandIn())
  upstream.host(repo)
  mkdirSync(join(cwd, 'cache'))
  const gateway = await scoped(
    spawnGateway(upstream.url, join(cwd, 'cache'), [], { launch: [command], env: USER_ENV, cwd }),
  )
  expectRepo(await get(gateway.url + repoPath(repo.did), { 'accept-encoding': 'zstd' }), repo.starLite())
  expect((await get(`${gateway.url}/assets/app.js`)).status).toBe(200)
  expect(await gateway.stop()).toEqual([0, null])

  const script = `for (const entry of ['star-lite-gateway', 'star-lite-gateway/format']) {
    console.log((await (await import(entry)).verifyRepo(fs.createReadStream('in.car'))).records) }`
  expect(await succeed(process.execPath, ['--input-type=module', '-e', script], { cwd })).toBe('500\n500\n')
})

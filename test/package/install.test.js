import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { repoPath, ROOT, spawnGateway } from '../support/command.js'
import { get, serve } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, startStandIn } from '../support/stand-in.js'
import { expectBytes, expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { copyCheckout, packed, succeed, USER_ENV } from './support.js'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { launchChromium } from '../support/browser.js'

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

/** Bundles the installed browser client, and runs it in Chromium on another origin. */
async function expectBrowserClient(resolveDir, upstream, gateway, repo) {
  const bundle = async (name) => {
    const contents = `import { ${name} } from 'star-lite-gateway/browser'; globalThis.${name} = ${name}`
    return (
      await build({
        stdin: { contents, resolveDir },
        bundle: true,
        minify: true,
        format: 'esm',
        write: false,
      })
    ).outputFiles[0].text
  }
  const script = await bundle('fetchRecords')
  const [whole, part] = [script, await bundle('resolveAccount')].map((text) => gzipSync(text).length)
  expect(readFileSync(`${ROOT}docs/library.md`, 'utf8')).toContain(`${Math.round(whole / 1000)} KB gzipped`)
  expect(part).toBeLessThan(whole / 2)

  const account = upstream.host(repo, {
    document: (response, { usual }) => usual(response.setHeader('access-control-allow-origin', '*')),
  })
  const app = await scoped(
    serve((_request, response) => response.writeHead(200, { 'content-type': 'text/html' }).end('<p>')),
  )
  const browser = await launchChromium()
  await scoped({ stop: () => browser.close() })
  const page = await browser.newPage()
  await page.goto(app.url)
  await page.addScriptTag({ content: script, type: 'module' })
  const options = { gateway: gateway.url, plcUrl: upstream.url, collections: ['app.bsky.graph.*'] }
  const read = () =>
    page.evaluate(
      ([did, given]) =>
        Array.fromAsync(globalThis.fetchRecords(did, given), ({ key }) => key).catch(({ code }) => code),
      [repo.did, options],
    )
  expect(await read()).toEqual(
    repo.leaves.map(({ key }) => String(key)).filter((key) => key.startsWith('app.bsky.graph.')),
  )
  // The gateway still has the old key, and the client does not take its word.
  account.document = documentOf(await makeRepo({ keySeed: 2 }), upstream.url)
  expect(await read()).toBe('InvalidSignature')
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
    spawnGateway(upstream.url, join(cwd, 'cache'), ['--max-staleness', '1h'], {
      launch: [command],
      env: USER_ENV,
      cwd,
    }),
  )
  expectRepo(await get(gateway.url + repoPath(repo.did), { 'accept-encoding': 'zstd' }), repo.starLite())
  expect((await get(`${gateway.url}/assets/app.js`)).status).toBe(200)
  await expectBrowserClient(cwd, upstream, gateway, repo)
  expect(await gateway.stop()).toEqual([0, null])

  const script = `for (const entry of ['star-lite-gateway', 'star-lite-gateway/format']) {
    console.log((await (await import(entry)).verifyRepo(fs.createReadStream('in.car'))).records) }`
  expect(await succeed(process.execPath, ['--input-type=module', '-e', script], { cwd })).toBe('500\n500\n')
})

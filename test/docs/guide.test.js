import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { globSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { useChromium } from '../support/browser.js'
import { ROOT } from '../support/command.js'
import { playGuide, PYTHON, steady } from '../support/guide.js'
import { POSTGRES } from '../support/postgres.js'
import { PASSWORD } from '../support/reference.js'
import { describeWith, scratchFolder } from '../support/suite.js'
import { freePort, until } from '../support/system.js'

const PROGRAMS = [
  'curl',
  'jq',
  'sqlite3',
  'chromium',
  ...(PYTHON ? [] : ['python3 with zstandard']),
  ...POSTGRES,
]

describeWith(PROGRAMS, 'the guide', () => {
  const visit = useChromium()

  test('has commands that work against the demo, and print what it shows', async () => {
    const listed = []
    const results = await playGuide(async (url) => {
      const { page } = await visit(url)
      await page.waitForSelector('li')
      listed.push(...(await page.locator('li').allTextContents()))
    })
    expect([results.length > 50, listed.length, listed[0]]).toEqual([true, 20, 'A new post'])
    // The commands that the demo prints come with no output to compare.
    expect(results.filter(({ shown }) => shown === undefined)).toHaveLength(3)
    expect(results.map(({ command, code, output }) => [command, code, steady(output)])).toEqual(
      results.map(({ command, output, shown = output }) => [command, 0, steady(shown)]),
    )
  }, 400_000)
})

test('the demo reports only its own new posts when its account is reactivated', async () => {
  const TMPDIR = await scratchFolder()
  const demo = spawn(process.execPath, [`${ROOT}scripts/demo.js`], {
    env: { ...process.env, TMPDIR, STAR_LITE_PORT: await freePort() },
  })
  const exited = once(demo, 'exit')
  onTestFinished(() => (demo.kill(), exited))
  let said = ''
  demo.stdout.on('data', (data) => (said += data))
  const reported = () => said.match(/(?<=^Live: sync --follow had )[^,]+/gm) ?? []
  await until(() => said.includes('Serving') && reported().length === 1, 200_000)

  const [, did, pds] = /DID=(\S+) PDS=(\S+)/.exec(said)
  const call = (method, body, token) =>
    fetch(`${pds}/xrpc/com.atproto.server.${method}`, {
      method: 'POST',
      headers: {
        ...(body && { 'content-type': 'application/json' }),
        ...(token && { authorization: `Bearer ${token}` }),
      },
      body: body && JSON.stringify(body),
    })
  const { accessJwt } = await (await call('createSession', { identifier: did, password: PASSWORD })).json()
  const [live] = globSync(`${TMPDIR}/*/live`)
  const seenAs = (status) =>
    until(async () => (await inspectFolder(live)).accounts[0].status === status, 60_000)
  await call('deactivateAccount', {}, accessJwt)
  await seenAs('deactivated')
  await call('activateAccount', undefined, accessJwt)
  await seenAs('active')
  demo.stdin.write('\n')
  await until(() => said.includes('Posted') && reported().length > 1, 60_000)
  expect([reported().length, new Set(reported()).size]).toEqual([2, 2])
}, 300_000)

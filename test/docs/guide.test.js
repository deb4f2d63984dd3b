import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { globSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { ROOT } from '../support/command.js'
import { playGuide } from '../support/guide.js'
import { POSTGRES } from '../support/postgres.js'
import { PASSWORD } from '../support/reference.js'
import { describeWith, scratchFolder } from '../support/suite.js'
import { freePort, until } from '../support/system.js'

/** Keys, hashes, times, ports and sizes differ from run to run. Counts do not. */
const steady = (text) =>
  text
    .replace(/did[:-](plc|key)[:-]\w+|bafy\w+|\b3[2-7a-z]{12}\b|\d{4}-\d\d-\d\dT[\d:.]+Z/g, '…')
    .replace(/(127\.0\.0\.1|localhost):\d+|[\d.]+ (KiB|B)\b/g, '…')

describeWith(['curl', 'jq', 'sqlite3', ...POSTGRES], 'the guide', () => {
  test('has commands that work against the demo, and print what it shows', async () => {
    const results = await playGuide()
    expect(results.length).toBeGreaterThan(10)
    // The commands that the demo prints come with no output to compare.
    expect(results.filter(({ shown }) => shown === undefined)).toHaveLength(3)
    for (const { command, code, output, shown = output } of results)
      expect([command, code, steady(output)]).toEqual([command, 0, steady(shown)])
  }, 300_000)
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

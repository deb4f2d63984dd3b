// The README's commands. The demo's servers and accounts stand in for the ones that it names.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { ROOT } from '../support/command.js'
import { startDemo } from '../support/guide.js'
import { describeWith } from '../support/suite.js'

const README = readFileSync(`${ROOT}README.md`, 'utf8')
const STAND_INS = {
  'com.example.post': 'app.bsky.actor.profile',
  'https://relay.example.com': '$MIRROR',
  'wss://jetstream.example.com': '$JETSTREAM',
}

/** For each row of the table: a command that shows that it has worked, and what that has to print. With none, the row's own output counts. */
const PROOFS = {
  'Run a gateway, on port 3000': {
    lasts: true,
    by: 'curl -fsS http://127.0.0.1:3000/xrpc/_health',
    is: /version/,
  },
  'Download a repo from it': { by: 'star-lite verify did*.zst', is: /OK/ },
  "Get an account's latest posts as JSON": { is: /^(\{.*"collection":"app\.bsky\.feed\.post".*\n){20}$/ },
  'Save one repo, with no gateway': { by: 'star-lite verify alice.car', is: /OK/ },
  'Keep many repos in a folder, and list their changes': { by: 'wc -l < changes.jsonl', is: /^3003\n/ },
  "Keep one app's records live": { lasts: true, is: /"displayName":"Demo account"/ },
  "Replace Bluesky's Tap": {
    lasts: true,
    by: 'curl -fsS http://127.0.0.1:2480/stats/repo-count',
    is: /:3\}/,
  },
  'Mirror the whole network': {
    lasts: true,
    by: 'curl -fsS http://127.0.0.1:3001/status.json',
    is: /"held":3/,
  },
  "Take everyone's repo, once it has filled": { by: 'tar tf repos.tar | grep -c zst', is: /^3\n/ },
  'Back up an account, with its pictures': { by: 'ls backups/blobs/* | wc -l', is: /^2\n/ },
  'Check that backup, with no network': { is: /^Complete: 1 account/m },
  'Look at it in a browser': {
    lasts: true,
    by: 'curl -fsS http://127.0.0.1:3002/check.json',
    is: /"isComplete":true/,
  },
}

test('its first commands are the demo, which the tests start, and what CI runs', () => {
  const blocks = Array.from(README.matchAll(/^```\w*\n([^]*?)^```/gm), ([, text]) =>
    text.replace(/ #.*/g, ''),
  )
  expect(blocks).toEqual(['npm ci && npm run demo\nnpm ci && npm test\n'])
  expect(readFileSync(`${ROOT}.ci/run`, 'utf8')).toMatch(/^npm ci$[^]*^ +stage test$/m)
})

describeWith(['curl', 'tar'], 'the README', () => {
  test('has a command that works for each job', async () => {
    const { cwd, shell, background } = await startDemo()
    const [table] = /^## I want to…[^]*?^## /m.exec(README)
    const rows = Array.from(table.matchAll(/^\| (.*?) +\| `(.*)` +\|$/gm), ([, job, command]) => [
      job,
      command,
    ])
    expect(rows.map(([job]) => job)).toEqual(Object.keys(PROOFS))
    const prefix = join(cwd, 'global')
    const linked = await shell(
      `(cd '${ROOT}' && npm_config_prefix='${prefix}' npm link --ignore-scripts --offline)`,
    )
    expect(linked.code, linked.text).toBe(0)
    const did = (await shell('echo $DID | tee accounts.txt')).text.trim()
    // The linked command runs in place of the demo's function, and goes through no gateway.
    const setUp = `unset -f star-lite; unset STAR_LITE_GATEWAY; export PATH='${prefix}/bin':$PATH XDG_CACHE_HOME=$PWD`
    for (const [job, shown] of rows) {
      const { lasts, by, is } = PROOFS[job]
      const command = Object.entries({ ...STAND_INS, 'alice.example.com': did })
        .reduce((line, [name, standIn]) => line.replaceAll(name, standIn), shown)
        .replace(/^star-lite serve$/, '$& --port 3000')
        .replace(/^curl/, '$& -sS')
      const running = lasts && (await background(`${setUp}\n${command}`))
      const ended = lasts ? { code: 0 } : await shell(`${setUp}\n${command}`)
      expect([job, ended.code], ended.text).toEqual([job, 0])
      const read = async () => (by ? (await shell(by)).text : (ended.text ?? running.said))
      await expect.poll(read, { timeout: 60_000, interval: 500, message: job }).toMatch(is)
    }
  }, 400_000)
})

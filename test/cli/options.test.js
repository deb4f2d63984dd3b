// Every value of every option is parsed or refused, and a slip in a name is pointed out.
import { readFileSync } from 'node:fs'
import Fastify from 'fastify'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { gateway, RepoClient, verifyRepo } from '../../src/index.ts'
import { starLite } from '../support/command.js'
import { namesIn } from '../support/folder.js'
import { scratchFolder } from '../support/suite.js'
import { inactive, nameOf, prepare, refusing, versionOf } from '../sync/support.js'

const repo = await versionOf(1, 1, 3)
const ACCEPTED = 'true, yes, on or 1, or false, no, off or 0'

/** A folder whose one account has gone, so that pruning deletes its file. */
async function folderOfGoneAccount() {
  const prepared = await prepare([repo])
  await prepared.sync({ accounts: repo.did })
  prepared.accounts[0].on = {
    pds: refusing(400, 'RepoDeactivated'),
    getRepoStatus: inactive(repo, 'deactivated'),
  }
  return prepared
}

describe('a slip in --prune deletes nothing', () => {
  test.each(['--prune=', '--prune=n', '--prune=flase', '--prune=flase --prune=false'])(
    '%s',
    async (flags) => {
      const { command, dir } = await folderOfGoneAccount()
      const { code, stderr } = await command(`sync dir ${flags}`)
      expect([code, stderr, namesIn(dir)]).toEqual([2, expect.stringContaining(ACCEPTED), [nameOf(repo)]])
    },
  )

  test.each(['false', 'n', '0', 'flase'])('--prune %s', async (word) => {
    const { command, dir } = await folderOfGoneAccount()
    const { code, stderr } = await command(`sync dir --from list --prune ${word}`)
    expect([code, stderr, namesIn(dir)]).toEqual([
      2,
      expect.stringContaining('--prune=false'),
      [nameOf(repo)],
    ])
  })

  test.each([
    '--prune = false',
    '--prune =false',
    '--prune dry-run',
    '--prune "false"',
    '--prune false\r',
    'dry-run --prune',
  ])('%j', async (words) => {
    const { cwd, env, dir } = await folderOfGoneAccount()
    const { code, stderr } = await starLite(['sync', 'dir', '--from', 'list', ...words.split(' ')], {
      cwd,
      env,
    })
    expect([code, stderr, namesIn(dir)]).toEqual([
      2,
      expect.stringContaining('--prune=false'),
      [nameOf(repo)],
    ])
  })

  test('while without it, an operand that is no account fails alone', async () => {
    const { command, dir } = await prepare([repo])
    expect([(await command(`sync dir dry-run ${repo.did}`)).code, namesIn(dir)]).toEqual([1, [nameOf(repo)]])
  })

  test('in the library, where only a true value prunes', async () => {
    const { sync, dir } = await folderOfGoneAccount()
    for (const prune of ['n', 'flase', {}, 2]) await expect(sync({ prune })).rejects.toThrow(/^prune takes/)
    for (const prune of ['false', 'OFF', 0, null])
      expect(await sync({ prune })).toMatchObject({ inactive: 1 })
    expect(namesIn(dir)).toEqual([nameOf(repo)])
    await sync({ prune: 'yes' })
    expect(namesIn(dir)).toEqual([])
  })
})

test.each(['serve', `get ${repo.did}`, 'sync dir', 'backup dir', 'verify a', 'inspect a'])(
  'every switch of "%s" refuses a value that is neither on nor off, or is set apart by a space',
  async (line) => {
    const cwd = await scratchFolder()
    const { text } = await starLite([...line.split(' '), '--help'])
    const switches = Array.from(text.matchAll(/^ {2}(--[a-z-]+) {2,}/gm), ([, flag]) => flag)
    expect(switches).not.toEqual([])
    for (const flag of switches) {
      const { code, stderr } = await starLite([...line.split(' '), `${flag}=n`], { cwd, timeout: 20_000 })
      expect([code, stderr]).toEqual([2, expect.stringContaining(`${flag} takes ${ACCEPTED}`)])
      const spaced = await starLite([...line.split(' '), flag, '=', 'false'], { cwd, timeout: 20_000 })
      expect([spaced.code, spaced.stderr]).toEqual([2, expect.stringContaining(`${flag}=false`)])
    }
    expect(namesIn(cwd)).toEqual([])
  },
)

test('a switch that is given as false is off', async () => {
  const { command } = await prepare([repo], { 'a.car': repo.shuffledCar() })
  expect((await command('inspect a.car --json=false')).text).toMatch(/^a\.car\n/)
  expect((await command('verify a.car --offline=no --json=0')).text).toContain(repo.signingKey)
})

test('a mistyped flag or variable is told the near one, and one that is not read is named', async () => {
  const { command, env, cwd } = await prepare([repo])
  expect((await command('sync dir --purne')).stderr).toContain('did you mean --prune?')
  for (const flag of ['plc-stream', 'all'])
    expect((await command(`sync dir --no-${flag}`)).stderr).toContain(`did you mean --${flag}=false?`)
  const slips = {
    STAR_LITE_PLCURL: 'x',
    STAR_LITE_PRUNE: '1',
    STAR_LITE_SERVICE_HOST: 'x',
    STAR_LITE_FOLLOW: '1',
  }
  const { code, stderr } = await starLite(['sync', 'dir', repo.did], { cwd, env: { ...env, ...slips } })
  expect([code, stderr.match(/warning: .*/g).sort()]).toEqual([
    0,
    [
      'warning: "STAR_LITE_PLCURL" is ignored: did you mean STAR_LITE_PLC_URL?',
      'warning: STAR_LITE_PRUNE is ignored: give --prune',
    ],
  ])
})

describe('the plugin warns of an option that it ignores', () => {
  async function register(app, options) {
    onTestFinished(() => app.close())
    const settings = { plcUrl: 'http://127.0.0.1:1', cacheDir: await scratchFolder(), workers: 1 }
    await app.register(gateway, { ...settings, prefix: '/x', ...options })
  }

  test("in the app's log", async () => {
    const lines = []
    const stream = { write: (line) => lines.push(JSON.parse(line).msg) }
    await register(Fastify({ logger: { level: 'warn', stream } }), { ratelimit: 0, port: 1, colour: 'red' })
    expect(lines).toEqual([
      expect.stringMatching(/^"ratelimit" .* did you mean "rateLimit"\?$/),
      expect.stringMatching(/^"port" .* on the Fastify app$/),
      expect.stringMatching(/^"colour" .* is ignored$/),
    ])
  })

  test('as a warning of the process, where the app has no log', async () => {
    const emit = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
    onTestFinished(() => emit.mockRestore())
    await register(Fastify(), { ratelimit: 0 })
    expect(emit).toHaveBeenCalledWith(expect.stringContaining('"rateLimit"'), 'StarLiteWarning')
  })
})

test('the library warns of a name that is near an option, and lets any other be', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {})
  onTestFinished(() => warn.mockRestore())
  const { sync, withClient, dir } = await prepare([repo])
  const { warnings } = await sync({ accounts: repo.did, concurency: 1, colour: 'red' })
  expect(warnings).toEqual([expect.stringMatching(/^"concurency" .* "concurrency"\?$/)])
  await withClient((client) => client.backup(dir, { keeps: 'forever' }), { upstreamtimeout: 1 })
  await verifyRepo(repo.shuffledCar(), { signinKey: repo.signingKey })
  expect(warn.mock.calls.map(([line]) => /did you mean "(\w+)"/.exec(line)[1])).toEqual([
    'upstreamTimeout',
    'keep',
    'signingKey',
  ])
})

test('the library refuses a value of the wrong kind before it writes anything', async () => {
  const { sync, withClient, cwd, dids } = await prepare([repo], { 'old.car': 'my notes' })
  for (const options of [
    { onResult: 'log' },
    { signal: {} },
    { accounts: 7 },
    { concurrency: 1.5 },
    { all: 'n' },
  ])
    await expect(sync({ accounts: dids, ...options })).rejects.toThrow(`${Object.keys(options)[0]} takes`)
  await expect(
    withClient((client) => client.download(repo.did, `${cwd}/old.car`, { force: 'n' })),
  ).rejects.toThrow('force takes')
  expect(() => new RepoClient({ fetch: 'http://127.0.0.1:1' })).toThrow('fetch takes a function')
  expect([namesIn(cwd), readFileSync(`${cwd}/old.car`, 'utf8')]).toEqual([['list', 'old.car'], 'my notes'])
})

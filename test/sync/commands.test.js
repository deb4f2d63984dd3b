// Reading a folder, and slips in the use of sync.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { readFolder } from '../../src/index.ts'
import { BIN } from '../support/command.js'
import { linesOf, namesIn } from '../support/folder.js'
import { convert } from '../support/format.js'
import { hostVersions } from '../support/history.js'
import { replay, tableOf } from '../support/replay.js'
import { describeUnless, stalling } from '../support/suite.js'
import { run } from '../support/system.js'
import { C, D, nameOf, prepare, refusing, versionOf } from './support.js'

const repos = await Promise.all([1, 2, 3].map((seed) => versionOf(seed, 1, seed)))
const [a, b, c] = repos
const urisOf = (list, collection = '') =>
  list
    .flatMap(({ did, leaves }) => leaves.map(({ key }) => `at://${did}/${key}`))
    .filter((uri) => uri.includes(collection))
    .sort()
const printed = ({ text }) =>
  linesOf(text)
    .map(({ uri }) => uri)
    .sort()
const failure = (code, text) => ({ code, stderr: expect.stringContaining(text) })

describe('a folder', () => {
  test('is read, listed and verified while a run is under way', async () => {
    const folder = await prepare(repos)
    const { command, sync, accounts, dids, upstream } = folder
    accounts[0].document.alsoKnownAs = ['at://alice.example']
    await sync({ accounts: dids })
    accounts[1].on = { pds: refusing(400, 'RepoTakendown') }
    accounts[2].on.getRepo = refusing(400, 'Broken')
    await sync()
    const stall = stalling(a.car(), 50)
    upstream.host({ ...a, handle: 'alice.example' }, { getRepo: stall.handler })
    const child = spawn(process.execPath, [BIN, 'sync', 'dir', a.did], { ...folder, stdio: 'ignore' })
    await stall.reached

    const [cat, one, json, table, verify] = await Promise.all(
      [
        'cat dir',
        `cat dir at://alice.example/${D}/k0`,
        'inspect dir --json',
        'inspect dir',
        'verify dir --json',
      ].map((line) => command(line)),
    )
    expect([printed(cat), printed(one)]).toEqual([urisOf([a, c]), urisOf([a], D)])
    const due = { state: 'due', dueAt: expect.stringMatching(/^2\d{3}-.*Z$/) }
    expect(JSON.parse(json.text).accounts.toSorted((x, y) => x.records - y.records)).toEqual([
      { did: a.did, handle: 'alice.example', status: 'active', ...due, rev: a.rev, records: 2, error: null },
      {
        did: b.did,
        handle: null,
        status: 'takendown',
        state: 'gone',
        dueAt: null,
        rev: b.rev,
        records: 4,
        error: null,
      },
      {
        did: c.did,
        handle: null,
        status: 'active',
        ...due,
        rev: c.rev,
        records: 6,
        error: expect.stringContaining('Broken'),
      },
    ])
    expect(table.text).toMatch(new RegExp(`${a.did} +alice.example +active +${a.rev} +2 +due 2\\S+Z\n`))
    expect([
      verify.code,
      linesOf(verify.text)
        .map(({ signedBy }) => signedBy)
        .sort(),
    ]).toEqual([0, repos.map(({ signingKey }) => signingKey).sort()])
    stall.finish()
    expect((await once(child, 'exit'))[0]).toBe(0)
  })

  test('of two selections gives each record once and at its latest, and each file is verified as its slice', async () => {
    const { command, sync, dids, upstream, withClient, dir } = await prepare(repos)
    await sync({ accounts: dids, collections: 'a.b.*' })
    const next = await versionOf(3, 2, 3, 2)
    hostVersions(upstream, [c, next])
    await sync({ accounts: dids, collections: C })
    const expected = [...urisOf([a, b, next], C), ...urisOf(repos, D)].sort()
    expect(printed(await command('cat dir'))).toEqual(expected)
    expect(await Array.fromAsync(readFolder(dir, { collections: C }), ({ uri }) => uri)).toHaveLength(4)
    const { stderr, ...some } = await command(
      `cat dir --collection ${D} --collection x.y.z --collection a.b.e`,
    )
    expect([printed(some), stderr]).toEqual([
      urisOf(repos, D),
      expect.stringMatching(/none of them is of "x.y.z"[^]*no records in "a.b.e"/),
    ])
    expect((await command('verify dir')).text.match(/: OK/g)).toHaveLength(6)
    expect(await withClient((client) => Array.fromAsync(client.verifyFolder(dir), ({ ok }) => ok))).toEqual(
      Array(6).fill(true),
    )
  })

  test('with a damaged file and a missing one fails by their names, and the rest is still read', async () => {
    const { command, sync, dids, dir } = await prepare(repos)
    await sync({ accounts: dids })
    truncateSync(join(dir, nameOf(a)), 100)
    rmSync(join(dir, nameOf(b)))
    const [cat, verify, inspect] = await Promise.all(
      ['cat dir', 'verify dir', 'inspect dir'].map((line) => command(line)),
    )
    for (const result of [cat, verify])
      for (const repo of [a, b]) expect(result).toMatchObject(failure(1, nameOf(repo)))
    expect([printed(cat), inspect.text.match(/its file is \w+/g).sort()]).toEqual([
      urisOf([c]),
      ['its file is damaged', 'its file is missing'],
    ])
  })
})

test('cat takes several files, and a collection after them even if a file has that name', async () => {
  const { command } = await prepare([], { 'a.car': a.car(), b: b.starLite(), [C]: '' })
  const [both, some, missing] = await Promise.all(
    ['cat a.car b', `cat a.car b ${C}`, 'cat b nowhere.car'].map((line) => command(line)),
  )
  expect([printed(both), printed(some)]).toEqual([urisOf([a, b]), urisOf([a, b], C)])
  expect(missing).toMatchObject(failure(1, 'nowhere.car: there is no such file'))
})

test('slips in the use of sync are named', async () => {
  const { command, cwd, accounts } = await prepare(repos, {
    empty: '',
    two: `uri,subject\n${a.did},${b.did}\n`,
  })
  accounts[1].on = { pds: refusing(400, 'RepoDeactivated') }
  const lines = {
    [`sync ${a.did}`]: failure(2, 'the folder comes first'),
    [`sync ${a.did} ${b.did}`]: failure(2, 'the folder comes first'),
    'sync alice.example.com': failure(2, 'the folder comes first'),
    'sync nowhere': failure(2, 'there is no folder'),
    [`sync never ${a.did} --from two`]: failure(2, '--column'),
    'sync one --from empty': failure(0, 'warning: empty names no accounts'),
    'sync other --from list --collection a.b.cc': failure(
      0,
      `warning: there are no records in "a.b.cc": did you mean ${C}`,
    ),
    'sync third --from list': failure(0, `inactive: ${b.did}: deactivated`),
    'sync list/dir --from list': failure(1, 'it is not a folder'),
  }
  for (const [line, expected] of Object.entries(lines))
    expect(await command(line), line).toMatchObject(expected)
  expect(namesIn(cwd)).toEqual(['empty', 'list', 'one', 'other', 'third', 'two'])
})

test('verify on a slice that proves a collection empty gives advice that works', async () => {
  const slice = (collections) => convert(c.car(), 'car', { collections })
  const { command } = await prepare(repos, {
    'x.car': await slice('app.bsky.feed.post'),
    'repo_a.b.cc@rev.car': await slice('a.b.cc'),
  })
  for (const name of ['x.car', 'repo_a.b.cc@rev.car']) {
    const flags = (await command(`verify ${name}`)).stderr.match(/--collection \S+/g).join(' ')
    expect([name, (await command(`verify ${name} ${flags}`)).code]).toEqual([name, 0])
  }
})

const cannotMount = (await run('unshare', ['-rm', 'true']).catch(() => ({}))).code !== 0
describeUnless(
  cannotMount && process.env.CI !== 'true' && 'no mount namespace can be made',
  'on a disk of its own',
  () => {
    const inNamespace = ({ cwd, env }, script) =>
      run(
        'unshare',
        ['-rm', 'bash', '-c', `star-lite() { "$0" '${BIN}' "$@"; }; mkdir disk; ${script}`, process.execPath],
        { cwd, env },
      )

    test('a read-only folder is refused with the real cause, and can still be read', async () => {
      const { text, stderr } = await inNamespace(
        await prepare(repos),
        `mount -t tmpfs none disk; star-lite sync disk/dir --from list; mount -o remount,ro disk
       for dir in disk disk/dir; do star-lite sync $dir --from list; done; star-lite cat disk/dir`,
      )
      expect([stderr.match(/read-only file system/g).length, printed({ text })]).toEqual([2, urisOf(repos)])
    })

    test('a disk that really fills stops the run, and the next loses nothing', async () => {
      const large = await Promise.all([1, 2, 3, 4].map((seed) => versionOf(seed, 1, 500)))
      const folder = await prepare(large)
      const { stderr } = await inNamespace(
        folder,
        `mount -t tmpfs -o size=4k none disk
       for size in 8k 80k 130k 10m; do mount -o remount,size=$size disk; star-lite sync disk/dir --from list --changes log; done`,
      )
      expect(stderr.match(/stopped: the disk is full/g).length).toBeGreaterThan(1)
      expect([stderr.includes('damaged'), replay(linesOf(folder.read('log')))]).toEqual([
        false,
        tableOf(large),
      ])
    })
  },
)

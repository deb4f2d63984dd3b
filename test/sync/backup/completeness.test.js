// What says at a glance whether a backup is whole: the last lines of `backup` and `verify`, and `inspect`.
import { rmSync } from 'node:fs'
import { expect, test } from 'vitest'
import { blobOf } from '../../support/blobs.js'
import { sendJson } from '../../support/stand-in.js'
import { flipByte, postsOf, prepare } from './support.js'

const lastLine = (text) => text.trimEnd().split('\n').at(-1)
const dateIn = (line) => Date.parse(/as of (\S+)\.$/.exec(line)[1])
const [a, b, lost] = [1, 2, 3].map((seed) => blobOf(seed, 1024))

test('they give the counts and the date, and name what is missing', async () => {
  const world = await prepare(postsOf({ a, b }), [a, b])
  const { command, did } = world
  const start = Date.now() - 1000
  await command(`backup dir ${did}`)
  const { rev } = world.repo
  await world.commit(postsOf({ a }))
  const [backup, verify] = [
    lastLine((await command('backup dir')).stderr),
    lastLine((await command('verify dir --offline')).text),
  ]
  expect(backup).toMatch(/^Complete: 1 account, 2 blobs \(2 KiB\), as of /)
  expect(verify).toMatch(/^Complete: 1 account, 1 record, 2 blobs \(2 KiB\), 1 earlier version, as of /)
  for (const line of [backup, verify]) expect(dateIn(line) >= start && dateIn(line) <= Date.now()).toBe(true)

  await world.commit(postsOf({ a, lost }))
  expect(lastLine((await command('backup dir')).stderr)).toMatch(
    /^Incomplete: 1 blob that the PDS could not give\. Saved: 1 account/,
  )
  const good = lastLine((await command('verify dir --offline')).text)
  expect(good).toMatch(/^Incomplete: 1 blob that the PDS could not give/)
  rmSync(world.path.blob(b))
  const { text } = await command('inspect dir')
  for (const fact of [
    '1 (1 KiB), 2 missing',
    '1 earlier version',
    `rev ${rev}, replaced 2`,
    `${b.cid} of at://${did}/a.b.c/b\n`,
    `${lost.cid} of at://${did}/a.b.c/lost, which its PDS`,
  ])
    expect(text).toContain(fact)
  const { backup: facts } = JSON.parse((await command('inspect dir --json')).text).accounts[0]
  expect([
    facts.blobs,
    facts.versions.length,
    facts.missing.length,
    Date.parse(facts.savedAt) >= start,
  ]).toEqual([1, 1, 2, true])

  // A run that fails confirms nothing, so the date stays.
  await new Promise((resolve) => setTimeout(resolve, 1100))
  world.account.on = { pds: (response) => sendJson(response, 400, { error: 'InvalidRequest' }) }
  expect(lastLine((await command('backup dir')).stderr)).toMatch(/^Incomplete: 1 account failed/)
  const bad = await command('verify dir --offline')
  expect([bad.code, lastLine(bad.text).split('.')[0], dateIn(lastLine(bad.text))]).toEqual([
    1,
    'Incomplete: 1 file failed',
    dateIn(good),
  ])
})

test('an earlier version does not stand in for a current one that is damaged', async () => {
  const world = await prepare(postsOf({ a, b }), [a, b])
  await world.backup()
  await world.commit(postsOf({ a }))
  await world.backup()
  flipByte(world.path.repo())
  expect(lastLine((await world.command('verify dir --offline')).text)).toMatch(
    /^Incomplete: 1 file failed. Saved: 0 accounts, 0 records, 1 earlier version/,
  )
})

test('an inactive account is told apart from one that has failed', async () => {
  const world = await prepare(postsOf({ a }), [a])
  await world.backup()
  world.account.on = { pds: (response) => sendJson(response, 400, { error: 'RepoDeactivated' }) }
  expect(lastLine((await world.command('backup dir')).stderr)).toMatch(
    /^Incomplete: 1 account inactive\. Saved: 0 accounts in this run/,
  )
})

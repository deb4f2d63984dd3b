// Named pipes whose other end is late, absent or stuck.
import { execFileSync } from 'node:child_process'
import { closeSync, constants, openSync, read, writeSync } from 'node:fs'
import { open, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { linesOf } from '../support/folder.js'
import { replay, tableOf } from '../support/replay.js'
import { until } from '../support/system.js'
import { prepareLive, spawnCommand } from '../sync/live/support.js'

/** One account, with more lines of changes than a pipe holds. */
async function preparePipe() {
  const scene = await prepareLive(1, 1000)
  const pipe = join(scene.cwd, 'pipe')
  execFileSync('mkfifo', [pipe])
  const start = (args) => spawnCommand(scene, args.split(' '))
  /** Opens both ends, and reads nothing. */
  const hold = () => {
    const fd = openSync(pipe, constants.O_RDWR | constants.O_NONBLOCK)
    onTestFinished(() => closeSync(fd))
    return fd
  }
  return { ...scene, pipe, start, hold, did: scene.dids[0], repo: scene.accounts[0].repo }
}

const takeByte = (fd) => new Promise((resolve) => read(fd, Buffer.alloc(1), (error) => resolve(!error)))
const exitOn = (signal, { stop }) => Promise.race([stop(signal), setTimeout(10_000, 'still running')])

test.each([
  ['has opened', 'follows', 0],
  ['reads', 'follows', 0],
  ['has opened', 'ends', 143],
  ['reads', 'ends', 143],
])(
  'with a pipe that no one %s, SIGTERM stops a run that %s, and loses no change',
  async (reader, kind, code) => {
    const { start, hold, did, repo, relay, calls, command } = await preparePipe()
    const fd = reader === 'reads' && hold()
    const run = start(
      `sync dir ${did} --changes pipe${kind === 'follows' ? ` --follow --relay-url ${relay.url}` : ''}`,
    )
    await until(() => (fd ? takeByte(fd) : calls() === 1))
    await setTimeout(300)
    expect(await exitOn('SIGTERM', run)).toBe(code)
    const { text } = await command(`sync dir ${did} --changes -`)
    expect(replay(linesOf(text))).toEqual(tableOf([repo]))
  },
)

test('a reader that comes late gets every change, or the end of the pipe if there is none', async () => {
  const { start, did, repo, pipe } = await preparePipe()
  for (const table of [tableOf([repo]), {}]) {
    const run = start(`sync dir ${did} --changes pipe`)
    await setTimeout(1500)
    expect(replay(linesOf(await readFile(pipe, 'utf8')))).toEqual(table)
    expect(await run.exited).toBe(0)
  }
})

test('one command can write a repo to a pipe that another reads', async () => {
  const { start, cwd, repo, read } = await preparePipe()
  await writeFile(join(cwd, 'repo.car'), repo.car())
  const runs = ['convert repo.car pipe --to star-lite', 'convert pipe copy.star-lite'].map(start)
  expect(await Promise.all(runs.map(({ exited }) => exited))).toEqual([0, 0])
  expect(read('copy.star-lite').equals(repo.starLite())).toBe(true)
})

test('a run that fails does not wait for a reader', async () => {
  const { start } = await preparePipe()
  const { exited } = start('sync missing --changes pipe')
  expect(await Promise.race([exited, setTimeout(10_000, 'still running')])).toBe(2)
})

test('SIGTERM stops a run whose list is a pipe with a silent writer', async () => {
  const { start, hold, did, calls } = await preparePipe()
  writeSync(hold(), `${did}\n`.repeat(200))
  const run = start('sync dir --from pipe')
  await until(() => calls() === 1)
  expect(await exitOn('SIGTERM', run)).toBe(143)
})

test('SIGTERM stops a command that reads a pipe with a silent writer', async () => {
  const { start, pipe } = await preparePipe()
  const run = start('verify pipe')
  // This fails until the pipe has a reader.
  const writer = await until(() => open(pipe, constants.O_WRONLY | constants.O_NONBLOCK).catch(() => false))
  onTestFinished(() => writer.close())
  await setTimeout(300)
  expect(await exitOn('SIGTERM', run)).toBe(143)
})

test('SIGTERM stops a command that writes to a pipe that is full', async () => {
  const { start, hold, cwd, repo } = await preparePipe()
  await writeFile(join(cwd, 'repo.car'), repo.car())
  const fd = hold()
  const run = start('convert repo.car pipe --to car')
  await until(() => takeByte(fd))
  await setTimeout(300)
  expect(await exitOn('SIGTERM', run)).toBe(143)
})

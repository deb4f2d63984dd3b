#!/usr/bin/env node
// This file has to run on a Node that is too old for the rest, so it imports nothing of ours until it has checked.
import { spawn, spawnSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { Socket } from 'node:net'
import { constants, tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const self = fileURLToPath(import.meta.url)
const main = new URL('../dist/src/cli/main.js', import.meta.url)
const LIFELINE = 'STAR_LITE_LIFELINE_FD'
const args = process.argv.slice(2)
/** V8 takes these at start. One that the operator has set stands. */
const SERVER_FLAGS = [
  // Left alone, a busy server's young generation grows to 128 MiB, for no gain.
  '--max-semi-space-size=4',
  // Left alone, the heap may grow fourfold between full collections, and dead buffers wait that long to be freed.
  '--heap-growing-percent=40',
]
const given = `${process.execArgv} ${process.env.NODE_OPTIONS}`.replaceAll('_', '-')
const nodeFlags =
  args[0] === 'serve' ? SERVER_FLAGS.filter((flag) => !given.includes(flag.split('=')[0])) : []

function isRecent(version) {
  const [major, minor] = version.replace(/^v/, '').split('.').map(Number)
  return major >= 24 || (major === 22 && minor >= 19)
}

function fail(message) {
  console.error(`star-lite: ${message}`)
  process.exit(1)
}

function outputOf(program, command, options) {
  const { status, stdout } = spawnSync(program, command, {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'pipe'],
    ...options,
  })
  return status === 0 ? stdout.trim().split('\n').pop() : undefined
}

/** The `node` package, where it is installed beside this one. */
function ownNode() {
  try {
    const folder = dirname(createRequire(self).resolve('node/package.json'))
    const path = join(folder, 'bin', process.platform === 'win32' ? 'node.exe' : 'node')
    return isRecent(outputOf(path, ['--version']) || '0') ? path : undefined
  } catch {
    return undefined
  }
}

function nodeFromNpm(version) {
  const command = [
    'exec',
    '--yes',
    '--prefer-offline',
    `--package=node@${version}`,
    '--',
    'node',
    '-p',
    'process.execPath',
  ]
  // Away from the user's project, whose own packages npm would otherwise look at first.
  return outputOf('npm', command, { cwd: tmpdir(), shell: process.platform === 'win32' })
}

function relaunch() {
  const pinned = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8')).devDependencies
    .node
  if (process.env[LIFELINE]) fail(`Node ${process.versions.node} is too old: install Node 24`)
  console.error(
    `star-lite: Node ${process.versions.node} is too old (22.19 is the least), so this runs on Node 24`,
  )
  const node = ownNode() || nodeFromNpm(pinned) || fail(`npm could not fetch node@${pinned}: install Node 24`)
  const child = spawn(node, [...nodeFlags, self, ...args], {
    stdio: ['inherit', 'inherit', 'inherit', 'pipe'],
    env: { ...process.env, [LIFELINE]: '3' },
  })
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => child.kill(signal))
  child.on('error', (error) => fail(`${node} could not be started: ${error.message}`))
  child.on('exit', (code, signal) => process.exit(signal ? 128 + constants.signals[signal] : code))
}

/** SIGKILL cannot be passed on, so the child watches a pipe that closes when the launcher dies. */
function dieWithLauncher(fd) {
  const lifeline = new Socket({ fd, readable: true, writable: false })
  lifeline.on('error', () => undefined)
  lifeline.on('close', () => process.kill(process.pid, 'SIGKILL'))
  lifeline.resume().unref()
}

/** Windows has no `execve`, and it would close the channel to a parent that forked this process. */
function canRestart() {
  return process.execve && process.platform !== 'win32' && !process.send && !process.env[LIFELINE]
}

if (!isRecent(process.versions.node)) relaunch()
else if (!existsSync(main)) fail('the package is not built: run "npm run build"')
else if (nodeFlags.length > 0 && canRestart()) {
  process.execve(
    process.execPath,
    [process.execPath, ...process.execArgv, ...nodeFlags, self, ...args],
    process.env,
  )
} else {
  if (process.env[LIFELINE]) dieWithLauncher(Number(process.env[LIFELINE]))
  import(main.href).then((cli) => cli.main(args))
}

#!/usr/bin/env node
// This file has to run on a Node that is too old for the rest, so it imports nothing of ours until it has checked.
import { spawn, spawnSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { constants, tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const self = fileURLToPath(import.meta.url)
const main = new URL('../dist/command/main.js', import.meta.url)
const LAUNCHER = 'STAR_LITE_LAUNCHER_PID'
const args = process.argv.slice(2)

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
  if (process.env[LAUNCHER]) fail(`Node ${process.versions.node} is not supported: install Node 24`)
  console.error(
    `star-lite: Node ${process.versions.node} is not supported (22.19 and 24 or later are), so this runs on Node 24`,
  )
  const node = ownNode() || nodeFromNpm(pinned) || fail(`npm could not fetch node@${pinned}: install Node 24`)
  const child = spawn(node, [self, ...args], {
    stdio: 'inherit',
    env: { ...process.env, [LAUNCHER]: String(process.pid) },
  })
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => child.kill(signal))
  child.on('error', (error) => fail(`${node} could not be started: ${error.message}`))
  child.on('exit', (code, signal) => process.exit(signal ? 128 + constants.signals[signal] : code))
}

/** SIGKILL cannot be passed on, so the child watches for the launcher to die. */
function dieWithLauncher(pid) {
  setInterval(() => process.ppid === pid || process.kill(process.pid, 'SIGKILL'), 20).unref()
}

if (!isRecent(process.versions.node)) relaunch()
else if (!existsSync(main)) fail('the package is not built: run "npm run build"')
else {
  if (process.env[LAUNCHER]) dieWithLauncher(Number(process.env[LAUNCHER]))
  import(main.href).then((cli) => cli.main(args))
}

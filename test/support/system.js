import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { setTimeout } from 'node:timers/promises'

export function findProgram(...names) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin']
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync)
}

export function temporaryFolder() {
  const path = mkdtempSync(join(tmpdir(), 'star-lite-test-'))
  return { path, stop: () => rmSync(path, { recursive: true, force: true, maxRetries: 3 }) }
}

/** All but a cache's catalog, which is there whether the cache holds anything or not. */
export function filesUnder(folder) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && !/^(catalog|following)\.sqlite/.test(entry.name))
    .map((entry) => join(entry.parentPath, entry.name))
}

/** `VmRSS` or `VmHWM` (the peak) of a process, in MiB. Linux only. */
export function memoryOf(pid, field) {
  return new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1024
}

/** The milliseconds of CPU that a process has used, in all its threads and in the kernel. Linux only. */
export function cpuOf(pid) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13)
  return 10 * (Number(user) + Number(system))
}

/** A port below the range that the system hands out, so that no outgoing connection takes it in the meantime. */
export async function freePort(wanted) {
  for (let port = wanted; ; port = undefined) {
    port ??= 10_000 + Math.floor(Math.random() * 20_000)
    const server = createServer().listen(port, '127.0.0.1')
    if (!(await once(server, 'listening').catch(() => false))) continue
    await once(server.close(), 'close')
    return port
  }
}

/** Resolves to the condition's first truthy result. A costly one is tried less often, so as not to slow what it waits for. */
export async function until(condition, limit = 15_000) {
  for (const deadline = Date.now() + limit; Date.now() < deadline;) {
    const start = process.hrtime.bigint()
    const pending = condition()
    const cost = Number(process.hrtime.bigint() - start) / 1e6
    const result = await pending
    if (result) return result
    await setTimeout(Math.min(10 + 4 * cost, 500))
  }
  throw new Error(`gave up waiting for ${condition}`)
}

export async function accepts(port) {
  const socket = connect(port, '127.0.0.1')
  const connected = await once(socket, 'connect').catch(() => false)
  socket.destroy()
  return Boolean(connected)
}

/** Runs a program to its end. */
export async function run(program, args, { input, ...options } = {}) {
  const child = spawn(program, args, { timeout: 300_000, ...options })
  child.stdin.on('error', () => {}).end(input)
  const [stdout, stderr, [code]] = await Promise.all([
    buffer(child.stdout),
    buffer(child.stderr),
    once(child, 'close'),
  ])
  return { code, stdout, text: stdout.toString(), stderr: stderr.toString() }
}

const running = new Set()
process.on('exit', () => running.forEach((child) => child.kill()))

/** Starts a server, and waits until it listens on the port. */
export async function startProcess(program, args, port, options = {}) {
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options })
  running.add(child)
  let output = ''
  for (const stream of [child.stdout, child.stderr])
    stream?.on('data', (data) => (output = (output + data).slice(-1e6)))
  const exited = once(child, 'exit').finally(() => running.delete(child))
  await until(async () => !running.has(child) || accepts(port), 120_000)
  if (!running.has(child)) throw new Error(`${program} ended at once: ${output}`)
  return {
    port,
    url: `http://127.0.0.1:${port}`,
    pid: child.pid,
    output: () => output,
    /** Resolves to the exit code and the signal. */
    stop(signal = 'SIGTERM') {
      child.kill(signal)
      return exited
    },
  }
}

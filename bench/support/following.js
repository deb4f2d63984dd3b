// What the rows share that run a program which follows a relay.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { setTimeout } from 'node:timers/promises'
import WebSocket from 'ws'
import { startRelay } from '../../test/support/relay.js'
import { accepts, cpuOf, temporaryFolder, until } from '../../test/support/system.js'

export const LONG = 1_800_000

/** A program whose lines go to `onLine`. `until` fails as soon as the program does. */
export function start(stage, args, onLine = () => {}) {
  const child = spawn(process.execPath, args.map(String), { stdio: ['ignore', 'pipe', 'pipe'] })
  const said = Array.fromAsync(child.stderr)
  const exited = once(child, 'close')
  createInterface({ input: child.stdout }).on('line', onLine)
  const stop = (signal = 'SIGKILL') => (child.kill(signal), exited)
  const orFail = async (condition) => {
    if (child.exitCode !== null) throw new Error((await said).join('').slice(-2000))
    return condition()
  }
  const ended = async () => (await exited)[0] === 0 || orFail()
  return stage.start({
    pid: child.pid,
    stop,
    ended,
    until: (condition) => until(() => orFail(condition), LONG),
  })
}

export function lineCounter() {
  const lines = {
    count: 0,
    add: () => Object.assign(lines, { count: lines.count + 1, lastAt: performance.now() }),
  }
  return lines
}

/** A client of the channel that only acks, and counts the records. */
export async function acking(stage, port) {
  await until(() => accepts(port), 120_000)
  const socket = new WebSocket(`ws://127.0.0.1:${port}/channel`).on('error', () => {})
  const client = { ...lineCounter(), stop: () => socket.terminate() }
  socket.on('message', (data) => {
    const [, id, type] = /^\{"id":(\d+),"type":"(\w+)"/.exec(data.toString('latin1', 0, 50))
    socket.send(`{"type":"ack","id":${id}}`)
    if (type === 'record') Object.assign(client, { count: client.count + 1, lastAt: performance.now() })
  })
  return stage.start(client)
}

/** Calls `send` with each number below `total`, at so many a second. */
export async function atRate(rate, total, send) {
  const begun = performance.now()
  for (let sent = 0; sent < total; await setTimeout(2))
    while (sent < Math.min((rate * (performance.now() - begun)) / 1000, total)) send(sent++)
}

/** Hosts the authors, and starts a relay. `sync` starts a run for them. */
export async function prepare(stage, authors) {
  const [{ path }, relay] = [await stage.start(temporaryFolder()), await stage.start(startRelay())]
  const hosted = authors.map((author) => author.hostAt(stage.upstream))
  writeFileSync(`${path}/dids`, authors.map(({ did }) => did).join('\n'))
  const network = ['--plc-url', stage.upstream.url, '--allow-private-upstreams', '--relay-url', relay.url]
  const sync = (flags, onLine, folder = 'repos') =>
    start(
      stage,
      [stage.build.bin, 'sync', `${path}/${folder}`, '--from', `${path}/dids`, ...network, ...flags],
      onLine,
    )
  const downloads = () => hosted.reduce((sum, { calls }) => sum + calls.getRepo, 0)
  return { path, relay, sync, downloads }
}

/** Resolves to the process's CPU time, once that has all but stopped growing. */
export async function restingCpuOf(pid) {
  for (let before = cpuOf(pid); ; before = cpuOf(pid)) {
    await setTimeout(250)
    if (cpuOf(pid) - before <= 10) return before
  }
}

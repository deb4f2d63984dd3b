import { fileURLToPath } from 'node:url'
import { freePort, run, startProcess } from './system.js'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))
export const BIN = `${ROOT}bin/star-lite.js`

export function repoPath(did, query = '') {
  return `/xrpc/com.atproto.sync.getRepo?did=${encodeURIComponent(did)}${query && `&${query}`}`
}

/** Runs the built command. Unless a test names a directory, it gets a closed port, and never the public one. */
export function starLite(args, options = {}) {
  const env = { ...process.env, STAR_LITE_PLC_URL: 'http://127.0.0.1:1', ...options.env }
  return run(process.execPath, [BIN, ...args], { ...options, env })
}

/** The built gateway, as a process of its own. `launch` is the program and its first arguments. */
export async function spawnGateway(
  plcUrl,
  cacheDir,
  flags = [],
  { port, launch = [process.execPath, BIN], ...options } = {},
) {
  port ??= await freePort()
  const args = [
    'serve',
    '--port',
    port,
    '--plc-url',
    plcUrl,
    '--cache-dir',
    cacheDir,
    '--allow-private-upstreams',
    ...flags,
  ]
  return startProcess(launch[0], [...launch.slice(1), ...args].map(String), port, options)
}

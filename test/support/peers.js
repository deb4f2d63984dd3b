// Bluesky's Tap and the `star-lite` crate, built from their registries into the user's cache folder.
import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { ROOT } from './command.js'
import { findProgram, freePort, run, startProcess, temporaryFolder } from './system.js'

const BUILDS = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'star-lite-peers')
const TAP_VERSION = 'v0.0.0-20260605210604-af2fec94f34c'
const BUILD_TIME = 1_800_000

function lacks(peer, ...programs) {
  const missing = programs.filter((program) => !findProgram(program))
  return missing.length > 0 && `${peer} is built with ${missing.join(' and ')}, which this machine lacks`
}

/** Why each peer cannot be built here, or false if it can. Tap's SQLite is in C, and Rust links with `cc`. */
export const LACKS = { tap: lacks('Tap', 'go', 'cc'), crate: lacks('the crate', 'cargo', 'cc') }

async function build(program, args, env) {
  const { code, stderr } = await run(program, args, { env: { ...process.env, ...env }, timeout: BUILD_TIME })
  if (code !== 0) throw new Error(`${program} ${args.join(' ')} failed: ${stderr.slice(-2000)}`)
}

/** Resolves to the program's path. */
export async function buildTap() {
  const folder = join(BUILDS, `tap-${TAP_VERSION}`)
  const module = `github.com/bluesky-social/indigo/cmd/tap@${TAP_VERSION}`
  if (!existsSync(`${folder}/tap`)) await build('go', ['install', module], { GOBIN: folder })
  return `${folder}/tap`
}

/** Resolves to the path of our driver of the crate, which is in test/peers/crate. */
export async function buildCrate() {
  const folder = join(BUILDS, 'crate')
  const manifest = `${ROOT}test/peers/crate/Cargo.toml`
  await build('cargo', [
    'build',
    '--release',
    '--locked',
    '--manifest-path',
    manifest,
    '--target-dir',
    folder,
  ])
  return `${folder}/release/star-lite-peer`
}

/** Tap at its default settings, with an empty database. It would go to public hosts for any URL that it is not given. */
export async function startTap(plcUrl, relayUrl, flags = []) {
  const [program, port, folder] = [await buildTap(), await freePort(), temporaryFolder()]
  const database = ['--db-url', `sqlite://${folder.path}/tap.db`]
  const network = ['--bind', `127.0.0.1:${port}`, '--plc-url', plcUrl, '--relay-url', relayUrl]
  const tap = await startProcess(program, ['run', ...database, ...network, ...flags], port)
  return { ...tap, stop: () => tap.stop('SIGKILL').then(folder.stop) }
}

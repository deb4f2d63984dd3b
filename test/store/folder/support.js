import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

const NFS = 0x6969

/** Replaces a function of `node:fs` for one test. `make` is given the real one. */
export function replaceInFs(name, make) {
  const real = fs[name]
  fs[name] = make(real)
  syncBuiltinESMExports()
  onTestFinished(() => {
    fs[name] = real
    syncBuiltinESMExports()
  })
}

/** Has this process take every volume for a network volume. */
export const useNetworkVolume = () => replaceInFs('statfsSync', () => () => ({ type: NFS }))

/** Has the `sqlite3` program hold a read transaction on a folder's database. Resolves to what ends it. */
export async function holdReader(dir) {
  const child = spawn('sqlite3', ['-readonly', '-cmd', '.timeout 5000', join(dir, '.star-lite/state.db')])
  const exited = once(child, 'close')
  onTestFinished(() => void child.kill())
  child.stdin.write('BEGIN; SELECT count(*) FROM accounts;\n')
  await once(child.stdout, 'data')
  return () => (child.stdin.end(), exited)
}

/** The database's files that hold the text. Another process looks, since closing a file would drop this one's locks on it. */
export async function filesWith(dir, text) {
  const child = spawn('grep', ['-rlF', text, '.'], { cwd: join(dir, '.star-lite') })
  return (await Array.fromAsync(child.stdout)).join('').split('\n').filter(Boolean)
}

import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { BIN, starLite } from './command.js'
import { scratchFolder } from './suite.js'
import { run } from './system.js'

export const linesOf = (text) =>
  String(text)
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))

/** What is in a synced folder, less its own state. */
export const namesIn = (folder) =>
  readdirSync(folder)
    .filter((name) => name !== '.star-lite')
    .sort()

/** A folder with the files in it, and the command to run there. With `plcUrl` it may reach that directory's PDSes. */
export async function folderWith(files = {}, plcUrl) {
  const cwd = await scratchFolder()
  const env = plcUrl && { STAR_LITE_PLC_URL: plcUrl, STAR_LITE_ALLOW_PRIVATE_UPSTREAMS: '1' }
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(cwd, name), bytes)
  return {
    cwd,
    env: { ...process.env, STAR_LITE_PLC_URL: 'http://127.0.0.1:1', ...env },
    read: (name) => readFileSync(join(cwd, name)),
    command: (line, options) => starLite(line.split(' '), { cwd, env, ...options }),
  }
}

/** Runs a shell line, in which `star-lite` is the command, on a terminal. */
export function onTerminal({ cwd, env }, line) {
  return run('script', ['-qec', line.replace('star-lite', `'${process.execPath}' '${BIN}'`), '/dev/null'], {
    cwd,
    env: { ...env, TERM: 'xterm' },
  })
}

import { cpSync, existsSync, readdirSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { expect } from 'vitest'
import { ROOT } from '../support/command.js'
import { run } from '../support/system.js'

/** A user's shell: none of what `npm run` adds, and so the machine's own Node. */
export const USER_ENV = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name),
    ),
  ),
  PATH: process.env.PATH.split(delimiter)
    .filter((folder) => !folder.includes('node_modules'))
    .join(delimiter),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
}

export async function succeed(program, args, options) {
  const { code, text, stderr } = await run(program, args, { env: USER_ENV, timeout: 900_000, ...options })
  expect(code, `${program} ${args.join(' ')}\n${text}${stderr}`).toBe(0)
  return text
}

/** Packs the package into the folder, and gives the tarball's path. */
export async function packed(folder) {
  await succeed('npm', ['pack', '--pack-destination', folder], { cwd: ROOT })
  return join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.tgz')),
  )
}

/** Copies what a commit of the working tree would hold. */
export async function copyCheckout(target) {
  const names = await succeed('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: ROOT,
  })
  for (const name of names.split('\0').filter((each) => each && existsSync(join(ROOT, each)))) {
    cpSync(join(ROOT, name), join(target, name))
  }
}

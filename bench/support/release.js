// An earlier commit of this project, built from git, to measure against.
import {
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { ROOT } from '../../test/support/command.js'
import { run } from '../../test/support/system.js'

export const FIRST_RELEASE = '6afa591'
const UNSEGMENTED = '74a1659'
const CACHE = `${ROOT}node_modules/.cache`

function buildAt(root) {
  const bin = join(root, 'bin/star-lite.js')
  return { root, bin, launch: [process.execPath, bin] }
}

export const OURS = buildAt(ROOT)

async function mustRun(program, args, options) {
  const { code, stdout, stderr } = await run(program, args, options)
  if (code !== 0) throw new Error(`${program} ${args.join(' ')} failed: ${stderr || stdout}`)
  return stdout
}

/** Whether every package that the commit locks is locked here too, at the same place and with the same contents. */
function canSharePackages(folder) {
  const [theirs, ours] = [folder, ROOT].map(
    (root) => JSON.parse(readFileSync(`${root}/package-lock.json`, 'utf8')).packages,
  )
  const contents = (entry) => [entry?.version, entry?.integrity]
  return Object.keys(theirs).every(
    (path) => path === '' || isDeepStrictEqual(contents(theirs[path]), contents(ours[path])),
  )
}

async function build(hash, root) {
  mkdirSync(CACHE, { recursive: true })
  const cwd = mkdtempSync(`${root}-`)
  try {
    await mustRun('tar', ['-x'], { cwd, input: await mustRun('git', ['archive', hash], { cwd: ROOT }) })
    if (canSharePackages(cwd)) symlinkSync('../..', `${cwd}/node_modules`)
    else await mustRun('npm', ['ci', '--ignore-scripts', '--prefer-offline'], { cwd })
    await mustRun(process.execPath, ['scripts/build.js'], { cwd })
    // Another run may have built it meanwhile.
    if (!existsSync(root)) renameSync(cwd, root)
  } finally {
    rmSync(cwd, { recursive: true, force: true })
  }
}

/**
 * Builds that commit, once. Gives its folder, its command's script, and the words that start the command. False if git
 * does not have the commit.
 */
export async function release(commit) {
  const args = ['rev-parse', '--verify', '--end-of-options', `${commit}^{commit}`]
  const { code, text } = await run('git', args, { cwd: ROOT })
  if (code !== 0) return false
  const root = `${CACHE}/release-${text.trim()}`
  if (existsSync(root) && isSharing(root) && !canSharePackages(root)) rmSync(root, { recursive: true })
  if (!existsSync(root)) await build(text.trim(), root)
  return buildAt(root)
}

/** The last release without segments, with a `name`. A run that only checks outputs has our own build stand in. */
export async function unsegmented({ comparesReleases }) {
  const build = comparesReleases ? await release(UNSEGMENTED) : OURS
  if (!build) throw new Error(`git does not have commit ${UNSEGMENTED}`)
  return { ...build, name: comparesReleases ? `commit ${UNSEGMENTED}` : 'this build again' }
}

function isSharing(root) {
  return lstatSync(`${root}/node_modules`).isSymbolicLink()
}

import { existsSync, mkdirSync } from 'node:fs'
import { ROOT } from '../../test/support/command.js'
import { run } from '../../test/support/system.js'

export const FIRST_RELEASE = '6afa591'

/** Builds that commit with its own dependencies, once, and gives the words that start it. False without git's history. */
export async function firstRelease() {
  const cwd = `${ROOT}node_modules/.cache/${FIRST_RELEASE}`
  if (!existsSync(`${cwd}/dist/web`)) {
    mkdirSync(cwd, { recursive: true })
    const { code, stdout } = await run('git', ['archive', FIRST_RELEASE], { cwd: ROOT })
    if (code !== 0) return false
    await run('tar', ['-x'], { cwd, input: stdout })
    await run('npm', ['ci', '--ignore-scripts', '--prefer-offline'], { cwd })
    await run(process.execPath, ['scripts/build.js'], { cwd })
  }
  return [process.execPath, `${cwd}/bin/star-lite.js`]
}

// npm run test:oldest -- [vitest's arguments]
// Runs the quick tests on the oldest Node that package.json supports, which npm fetches.
import { execFileSync, spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, dirname } from 'node:path'

const { engines } = JSON.parse(readFileSync('package.json', 'utf8'))
const oldest = `${/^\^(\d+\.\d+) /.exec(engines.node)[1]}.0`
const outputOf = (program, args) => execFileSync(program, args, { cwd: tmpdir(), encoding: 'utf8' }).trim()

const node = outputOf('npm', [
  'exec',
  '--yes',
  `--package=node@${oldest}`,
  '--',
  'node',
  '-p',
  'process.execPath',
])
// If the package's install script did not run, npm falls back to the Node on the path.
const version = outputOf(node, ['-p', 'process.versions.node'])
if (version !== oldest) throw new Error(`npm gave Node ${version} in place of ${oldest}`)

console.log(`Testing on Node ${version}`)
const { status } = spawnSync(node, ['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)], {
  stdio: 'inherit',
  env: { ...process.env, PATH: dirname(node) + delimiter + process.env.PATH },
})
process.exitCode = status ?? 1

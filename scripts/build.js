// Builds dist/: the library with tsc, and the command, the threads' code and the page as bundles.
// It does nothing if neither the sources nor dist/ have changed since the last build, so any script can ask for one.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { build } from 'esbuild'

const SOURCES = [
  'src',
  'routes',
  'scripts/build.js',
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  'tsconfig.build.json',
]
/** Outside dist/, so that it is not published. `npm ci` deletes it. */
const STAMP = 'node_modules/.cache/star-lite/build'

/** These are bundled, as they are for the page. Whatever speaks to the network stays outside, where npm can update it. */
const CODECS = ['@atproto/syntax', '@ipld/dag-cbor', 'multiformats']

/**
 * What Piscina is given. It tries `require()` first, and Node 22 aborts the whole process if a thread is ended while that
 * links an ES module, as when a gateway is closed just after its start.
 */
const WORKER_ENTRY = "module.exports = import('./worker.js').then((worker) => worker.default)\n"

function filesAt(path) {
  if (!existsSync(path)) return []
  if (!statSync(path).isDirectory()) return [path]
  return readdirSync(path)
    .sort()
    .flatMap((name) => filesAt(join(path, name)))
}

function digestOf(paths) {
  const digest = createHash('sha256')
  for (const file of paths.flatMap(filesAt))
    digest.update(`${file} ${statSync(file).size}\n`).update(readFileSync(file))
  return digest.digest('hex')
}

/** The licence of each package that has code in the bundles. */
function licencesOf(bundles) {
  const inputs = bundles.flatMap(({ metafile }) => Object.keys(metafile.inputs))
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []))
  const sections = [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'))
    const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file))
    const texts = files.map((file) => readFileSync(`${folder}/${file}`, 'utf8').trim())
    return [`${name} ${version} (${license})`, ...texts].join('\n\n')
  })
  return `${sections.join(`\n\n${'-'.repeat(80)}\n\n`)}\n`
}

async function buildAll() {
  rmSync('dist', { recursive: true, force: true })
  const tsc = createRequire(import.meta.url).resolve('typescript/lib/tsc.js')
  // The lint checks the types.
  execFileSync(process.execPath, [tsc, '--project', 'tsconfig.build.json', '--noCheck'], { stdio: 'inherit' })
  // Node spends about a millisecond on each module that it loads, in each process and each thread.
  const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
  const external = Object.keys(dependencies).filter((name) => !CODECS.includes(name))
  const forNode = {
    outdir: 'dist/command',
    bundle: true,
    external,
    platform: 'node',
    format: 'esm',
    metafile: true,
  }
  const command = await build({ ...forNode, entryPoints: ['src/cli/main.ts'], splitting: true })
  const worker = await build({ ...forNode, entryPoints: ['src/runtime/workers/worker.ts'] })
  writeFileSync('dist/command/worker.cjs', WORKER_ENTRY)
  const writer = await build({ ...forNode, entryPoints: ['src/store/followed/writer-thread.ts'] })
  const page = await build({
    metafile: true,
    entryPoints: ['src/web/page/app.ts', 'src/web/page/worker.ts', 'src/web/page/app.css'],
    outdir: 'dist/web',
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
  })
  writeFileSync('dist/THIRD-PARTY-LICENSES.txt', licencesOf([command, worker, writer, page]))
  for (const name of ['index.html', 'icon.svg']) copyFileSync(`src/web/page/${name}`, `dist/web/${name}`)
}

// Read before the build, so that an edit during it leaves dist/ out of date.
const sources = digestOf(SOURCES)
const stamp = () => `${sources} ${digestOf(['dist'])}`
if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== stamp()) {
  rmSync(STAMP, { force: true })
  await buildAll()
  mkdirSync(dirname(STAMP), { recursive: true })
  writeFileSync(STAMP, stamp())
}

// npm run bench -- [--only ROW,...] [--tiny] [--write] [--cached-repos N] [FILE.car...]. docs/performance.md has the method.
import { readFileSync, writeFileSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { ROOT } from '../test/support/command.js'
import { repoFixtures } from '../test/support/shared.js'
import { cached } from './rows/cached.js'
import { catalog } from './rows/catalog.js'
import { cold, mix, reference, small } from './rows/cold.js'
import { crowd, huge } from './rows/memory.js'
import { sizes, zstd } from './rows/sizes.js'
import { slices } from './rows/slices.js'
import { transcode } from './rows/transcode.js'
import { drawChart } from './support/chart.js'
import { hardware, writeFigures } from './support/publish.js'
import { count, Report } from './support/report.js'
import { Stage } from './support/stage.js'
import { accountWith } from './support/trees.js'
import { least, load, stalled } from './rows/load.js'
import { changes, hugePatch } from './rows/changes.js'
import { firehose, rereading } from './rows/following.js'
import { sync, syncMemory } from './rows/sync.js'

const ROWS = {
  transcode,
  cold,
  small,
  mix,
  reference,
  cached,
  huge,
  crowd,
  load,
  stalled,
  least,
  catalog,
  changes,
  hugePatch,
  firehose,
  rereading,
  sync,
  syncMemory,
  sizes,
  slices,
  zstd,
}
const FULL = {
  records: 100_000,
  rounds: 5,
  fewRounds: 3,
  repeatFor: 1000,
  smallRepos: 6000,
  mixedRepos: 100,
  loadSeconds: 3,
  loadRepos: 100,
  syncMixes: 50,
  cachedRepos: 400_000,
  comparesReleases: true,
}
const TINY = {
  records: 1000,
  rounds: 1,
  fewRounds: 1,
  repeatFor: 0,
  smallRepos: 20,
  mixedRepos: 15,
  loadSeconds: 1,
  loadRepos: 10,
  syncMixes: 2,
  cachedRepos: 2000,
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    only: { type: 'string' },
    tiny: { type: 'boolean' },
    write: { type: 'boolean' },
    'cached-repos': { type: 'string' },
  },
})
const chosen = values.only?.split(',') ?? Object.keys(ROWS)
if (!chosen.every((name) => Object.hasOwn(ROWS, name)) || (values.write && (values.only || values.tiny))) {
  console.error(`--only takes some of ${Object.keys(ROWS).join(',')}; --write needs a full run`)
  process.exit(2)
}

const scale = values.tiny ? TINY : FULL
scale.cachedRepos = Number(values['cached-repos'] ?? scale.cachedRepos)
if (!(Number.isInteger(scale.cachedRepos) && scale.cachedRepos >= 2000)) {
  console.error('--cached-repos takes a whole number, from 2000 up')
  process.exit(2)
}
const report = new Report()
const generated = await accountWith(scale.records)
const large = repoFixtures().find(({ file }) => file === 'large.car')
if (!large) report.unmeasured('The rows for large.car', 'the fixtures in ../shared are absent')
const inputs = [
  { ...generated, name: `${count(scale.records)} records`, car: Buffer.concat(generated.exported) },
  ...(large ? [{ ...large, name: large.file, car: large.bytes, real: true }] : []),
  // npm runs scripts in the package's folder, and says in INIT_CWD where the user was.
  ...positionals.map((path) => ({
    name: basename(path),
    car: readFileSync(resolve(process.env.INIT_CWD ?? '', path)),
  })),
]

for (const name of chosen) {
  console.error(name)
  const stage = await new Stage().open()
  try {
    await ROWS[name]({ report, scale, inputs, stage })
  } catch (error) {
    // A full run is long, so the other rows go on.
    console.error(error)
    report.unmeasured(name, 'it failed')
    process.exitCode = 1
  } finally {
    await stage.close()
  }
}

const figures = `${hardware()}\n\n${report}`
console.log(`\n${figures}`)
if (values.tiny && !process.exitCode)
  console.log('\nEvery output was right. At this size the times and ratios mean nothing.')
if (values.write) {
  await writeFigures('performance.md', `${hardware()}\n\n${report.toString(false)}`)
  writeFileSync(`${ROOT}docs/performance.svg`, drawChart([report.bars.sizes, report.bars.speeds]))
}
process.exit()

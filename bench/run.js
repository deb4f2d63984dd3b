// npm run bench -- [--only ROW,...] [--tiny] [--write | --against COMMIT [--full]] [--cached-repos N] [FILE.car...]
// bench/README.md has the method.
import { readFileSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { repoFixtures } from '../test/support/shared.js'
import { backup } from './rows/backup.js'
import { cached } from './rows/cached.js'
import { catalog } from './rows/catalog.js'
import { cold, mix, reference, small } from './rows/cold.js'
import { endurance } from './rows/endurance.js'
import { crowd, huge } from './rows/memory.js'
import { hugeMirror, mirror, mirrorFill } from './rows/mirror.js'
import { newest } from './rows/newest.js'
import { oneApp } from './rows/one-app.js'
import { sizes, zstd } from './rows/sizes.js'
import { slices } from './rows/slices.js'
import { againstTap } from './rows/tap.js'
import { transcode } from './rows/transcode.js'
import { runAgainst } from './support/against.js'
import { HEADLINE_ROWS } from './support/headlines.js'
import { hardware, publish } from './support/publish.js'
import { release } from './support/release.js'
import { count, Report } from './support/report.js'
import { Stage } from './support/stage.js'
import { accountWith } from './support/trees.js'
import { least, load, stalled } from './rows/load.js'
import { changes, hugePatch } from './rows/changes.js'
import { firehose, rereading } from './rows/following.js'
import { liveCommits, liveLatency, liveMemory, tapBackfill } from './rows/live.js'
import { hugeSegments, segments } from './rows/segments.js'
import { catFolder, sync, syncMemory, syncRerun, syncUnchanged, syncWithChanges } from './rows/sync.js'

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
  segments,
  hugeSegments,
  firehose,
  rereading,
  sync,
  syncRerun,
  syncUnchanged,
  syncMemory,
  catFolder,
  againstTap,
  liveCommits,
  liveLatency,
  tapBackfill,
  liveMemory,
  oneApp,
  endurance,
  mirrorFill,
  mirror,
  hugeMirror,
  backup,
  sizes,
  slices,
  newest,
  zstd,
}
const NOT_COMPARED = [
  'catalog',
  'segments',
  'hugeSegments',
  'rereading',
  'syncRerun',
  'syncUnchanged',
  'catFolder',
  'againstTap',
  'liveCommits',
  'liveLatency',
  'tapBackfill',
  'liveMemory',
  'oneApp',
  'endurance',
  'mirrorFill',
  'mirror',
  'hugeMirror',
  'backup',
  'sizes',
  'newest',
  'zstd',
]
/** For `--against`: the rows that measure our speed or memory, at work that an earlier release can do too. */
const COMPARED_ROWS = {
  ...Object.fromEntries(Object.entries(ROWS).filter(([name]) => !NOT_COMPARED.includes(name))),
  syncWithChanges,
}
const FULL = {
  records: 100_000,
  hugeRecords: 1_000_000,
  patchedRecords: 50_000,
  rounds: 5,
  fewRounds: 3,
  repeatFor: 1000,
  smallRepos: 6000,
  tapAccounts: 4000,
  enduranceSeconds: 600,
  appSeconds: 60,
  appUsers: 1000,
  mirrorTapAccounts: 20_000,
  mirrorSeconds: 120,
  mixedRepos: 100,
  loadSeconds: 3,
  loadRepos: 100,
  syncMixes: 50,
  cachedRepos: 400_000,
  comparesReleases: true,
  turns: 3,
  moreTurns: 2,
}
/** A comparison runs each row at least six times. */
const BRIEF = {
  ...FULL,
  hugeRecords: 300_000,
  patchedRecords: 10_000,
  rounds: 3,
  fewRounds: 1,
  repeatFor: 200,
  smallRepos: 1000,
  loadSeconds: 1,
  loadRepos: 24,
  syncMixes: 2,
}
const TINY = {
  records: 1000,
  hugeRecords: 10_000,
  patchedRecords: 500,
  turns: 1,
  moreTurns: 0,
  rounds: 1,
  fewRounds: 1,
  repeatFor: 0,
  smallRepos: 20,
  tapAccounts: 40,
  enduranceSeconds: 1,
  appSeconds: 1,
  appUsers: 10,
  mirrorTapAccounts: 100,
  mirrorSeconds: 1,
  mixedRepos: 15,
  loadSeconds: 1,
  loadRepos: 10,
  syncMixes: 2,
  cachedRepos: 2000,
}
const RIGHT_BUT_TINY = '\nEvery output was right. At this size the times and ratios mean nothing.'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    only: { type: 'string' },
    tiny: { type: 'boolean' },
    write: { type: 'boolean' },
    'cached-repos': { type: 'string' },
    against: { type: 'string' },
    full: { type: 'boolean' },
  },
})
const rows = values.against ? COMPARED_ROWS : ROWS
const chosen =
  values.only?.split(',').flatMap((name) => (name === 'headlines' ? HEADLINE_ROWS : name)) ??
  Object.keys(rows)
if (!chosen.every((name) => Object.hasOwn(rows, name))) {
  console.error(`--only takes "headlines", or some of ${Object.keys(rows).join(',')}`)
  process.exit(2)
}
const splitsHeadlines = new Set(HEADLINE_ROWS.map((name) => chosen.includes(name))).size > 1
if (values.write && (values.tiny || values.against || splitsHeadlines)) {
  console.error(`--write needs full sizes, and either all or none of ${HEADLINE_ROWS.join(',')}`)
  process.exit(2)
}
const theirs = values.against && (await release(values.against))
if (theirs === false) {
  console.error(`--against takes a commit, and git knows no ${values.against}`)
  process.exit(2)
}

const scale = values.tiny ? TINY : theirs && !values.full ? BRIEF : FULL
scale.cachedRepos = Number(values['cached-repos'] ?? scale.cachedRepos)
if (!(Number.isInteger(scale.cachedRepos) && scale.cachedRepos >= 2000)) {
  console.error('--cached-repos takes a whole number, from 2000 up')
  process.exit(2)
}
const generated = await accountWith(scale.records)
const large = repoFixtures().find(({ file }) => file === 'large.car')
if (!large) console.error('The rows for large.car are not measured: the fixtures in ../shared are absent')
const inputs = [
  { ...generated, name: `${count(scale.records)} records`, car: Buffer.concat(generated.exported) },
  ...(large ? [{ ...large, name: large.file, car: large.bytes, real: true }] : []),
  // npm runs scripts in the package's folder, and says in INIT_CWD where the user was.
  ...positionals.map((path) => ({
    name: basename(path),
    car: readFileSync(resolve(process.env.INIT_CWD ?? '', path)),
  })),
]

if (theirs) {
  const compared = chosen.map((name) => [name, rows[name]])
  const { text, failed, isWorse } = await runAgainst(values.against, theirs, compared, { scale, inputs })
  console.log(`\n${hardware()}\n\n${text}`)
  if (values.tiny && !failed) console.log(RIGHT_BUT_TINY)
  process.exit(failed || (isWorse && !values.tiny) ? 1 : 0)
}

const reports = new Map()
for (const name of chosen) {
  console.error(name)
  const report = new Report()
  reports.set(name, report)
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

console.log(
  `\n${hardware()}\n\n${Array.from(reports, ([name, report]) => `## ${name}\n\n${report}`).join('\n\n')}`,
)
if (values.tiny && !process.exitCode) console.log(RIGHT_BUT_TINY)
if (values.write) await publish(reports, Object.keys(ROWS))
process.exit()

// npm run soak -- [--seconds N] [--seed N] [--write]. docs/operations.md has the method.
import { parseArgs } from 'node:util'
import { startFleet } from '../test/support/fleet.js'
import { seeded } from '../test/support/random.js'
import { findProgram } from '../test/support/system.js'
import { disturb } from './soak/chaos.js'
import { load } from './soak/client.js'
import { startFaultyUpstream } from './soak/upstream.js'
import { levelsOf, watch } from './soak/watch.js'
import { hardware, writeFigures } from './support/publish.js'
import { count, figure, table } from './support/report.js'
import { BIN } from '../test/support/command.js'

/** Shorter runs are still warming up when they end, and are not judged on growth or on their number of requests. */
const FULL_RUN = { seconds: 600, requests: 20_000 }
const BUDGET = 256
const FLAGS = {
  'max-staleness': '1s',
  'cache-size': '48MiB',
  'upstream-idle-timeout': '2s',
  'rate-limit': 1e9,
  follow: true,
  'follow-staleness': '30s',
  'max-memory': `${BUDGET}MiB`,
}

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: String(FULL_RUN.seconds) },
    seed: { type: 'string', default: '1' },
    write: { type: 'boolean' },
  },
})
const [seconds, seed] = [Number(values.seconds), Number(values.seed)]
if (!(seconds >= 10 && seconds <= 86_400 && Number.isInteger(seed))) {
  console.error('--seconds takes 10 to 86400, and --seed a whole number')
  process.exit(2)
}
if (process.platform !== 'linux' || !findProgram('nginx') || !findProgram('redis-server')) {
  console.error('The soak needs Linux, nginx and redis-server.')
  process.exit(2)
}

const upstream = await startFaultyUpstream(seeded(seed))
const fleet = await startFleet(
  upstream.url,
  Object.entries({ ...FLAGS, 'relay-url': upstream.relayUrl }).flatMap(([flag, value]) => [
    `--${flag}`,
    value,
  ]),
  {
    launch: [process.execPath, '--expose-gc', `--import=${import.meta.dirname}/soak/heap-probe.js`, BIN],
    stdio: ['ignore', 'ignore', 'pipe'],
  },
)
console.error(`Soaking for ${seconds} s…`)
const signal = AbortSignal.timeout(seconds * 1000)
// The first replica is never killed: only a process that lives through the whole run can show a leak.
const [survivor, ...mortals] = fleet.replicas
const [{ outcomes, wrong }, events, { samples, atRest, peak }] = await Promise.all([
  load(fleet.url, upstream, seeded(seed + 1), signal),
  disturb(mortals, fleet.redis, seeded(seed + 2), Math.min(seconds / 5, 20), signal),
  watch(survivor, fleet.replicas, signal),
]).finally(() => Promise.all([fleet.stop(), upstream.stop()]))

const requests = Object.values(outcomes).reduce((total, each) => total + each, 0)
const levels = levelsOf(samples)
const failures = [
  ...wrong,
  !outcomes.verified && 'no response was verified',
  peak > BUDGET && `RSS reached ${figure(peak)} MiB`,
  atRest.temporary > 0 && `${atRest.temporary} temporary files were left`,
  ...(seconds < FULL_RUN.seconds
    ? []
    : [
        requests < FULL_RUN.requests && `only ${requests} requests`,
        ...levels.map(({ name, grew }) => grew && `${name} grew`),
      ]),
].filter(Boolean)

const listed = (counts) =>
  Object.entries(counts)
    .sort((a, b) => b[1] - a[1])
    .map(([name, each]) => `${name}: ${count(each)}`)
    .join(', ')
const figures = [
  hardware(),
  table(
    [`${seconds} s, seed ${seed}`, 'Count'],
    [
      ['Requests', count(requests)],
      ['Looked complete and failed verification, or other wrong answers', wrong.length],
      ['Outcomes', listed(outcomes)],
      ['Upstream faults', listed(upstream.faults)],
      ['Disturbances', listed(events)],
      [`Peak RSS under a budget of ${BUDGET} MiB`, `${figure(peak)} MiB`],
      ['Temporary files left on any replica', atRest.temporary],
      ...levels.map(({ name, quarters }) => [
        `${name}: the last three quarters`,
        quarters.map(figure).join(', '),
      ]),
    ],
  ),
].join('\n\n')
console.log(figures)
if (values.write) await writeFigures('operations.md', figures)
for (const failure of failures.slice(0, 20)) console.error(`FAILED: ${failure}`)
process.exit(failures.length > 0 ? 1 : 0)

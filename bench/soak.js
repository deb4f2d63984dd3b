// npm run soak -- [--mirror] [--seconds N] [--seed N] [--write]. soak/fleet.md and soak/mirror.md have the methods.
import { parseArgs } from 'node:util'
import { findProgram } from '../test/support/system.js'
import { soakFleet } from './soak/fleet.js'
import { soakMirror } from './soak/mirror.js'
import { levelsOf } from './soak/watch.js'
import { hardware, writeFigures } from './support/publish.js'
import { count, figure, table } from './support/report.js'

/** Shorter runs are still warming up when they end, and are not judged on growth or on their number of requests. */
const FULL_RUN = { seconds: 600, requests: 20_000 }

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: String(FULL_RUN.seconds) },
    seed: { type: 'string', default: '1' },
    mirror: { type: 'boolean' },
    write: { type: 'boolean' },
  },
})
const [seconds, seed] = [Number(values.seconds), Number(values.seed)]
if (!(seconds >= 10 && seconds <= 86_400 && Number.isInteger(seed))) {
  console.error('--seconds takes 10 to 86400, and --seed a whole number')
  process.exit(2)
}
const programs = values.mirror ? ['curl', 'tar'] : ['nginx', 'redis-server']
if (process.platform !== 'linux' || !programs.every((name) => findProgram(name))) {
  console.error(`The soak needs Linux, ${programs.join(' and ')}.`)
  process.exit(2)
}

console.error(`Soaking for ${seconds} s…`)
const result = await (values.mirror ? soakMirror : soakFleet)(seconds, seed)
const { outcomes, wrong, events, faults, samples, atRest, peak, budget } = result
const requests = Object.values(outcomes).reduce((total, each) => total + each, 0)
const levels = levelsOf(samples)
const failures = [
  ...wrong,
  ...(result.failures ?? []),
  !outcomes.verified && 'no response was verified',
  peak > budget && `RSS reached ${figure(peak)} MiB`,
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
      ['Upstream faults', listed(faults)],
      ['Disturbances', listed(events)],
      ...(result.rows ?? []),
      [`Peak RSS under a budget of ${budget} MiB`, `${figure(peak)} MiB`],
      ['Temporary files left on any replica', atRest.temporary],
      ...levels.map(({ name, quarters }) => [
        `${name}: the last three quarters`,
        quarters.map(figure).join(', '),
      ]),
    ],
  ),
].join('\n\n')
console.log(figures)
if (values.write) await writeFigures(result.doc, figures)
for (const failure of failures.slice(0, 20)) console.error(`FAILED: ${failure}`)
process.exit(failures.length > 0 ? 1 : 0)

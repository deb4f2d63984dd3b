import { readdirSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { BIN } from '../../test/support/command.js'
import { memoryOf } from '../../test/support/system.js'
import { median } from '../support/measure.js'

/** Each level, and how far its median may wander without counting as growth. */
const LEVELS = [
  ['heap', 'Heap after a collection, MiB', (level) => level * 1.05],
  ['open', 'Open files and sockets', (level) => level + 10],
  ['temporary', 'Temporary files', (level) => level + 1],
]
/** Time for the last jobs to end, a stalled one's time-out included, and for a replica to come back. */
const SETTLING = 8000

/** How a gateway has to be spawned for `watch`. */
export const PROBED = {
  launch: [process.execPath, '--expose-gc', `--import=${import.meta.dirname}/heap-probe.js`, BIN],
  stdio: ['ignore', 'ignore', 'pipe'],
}

function temporaryFiles({ cacheDir }) {
  return readdirSync(`${cacheDir}/v1/tmp`).length
}

/** `aftermath` is any work that goes on after the signal. */
export async function watch(survivor, replicas, signal, aftermath) {
  const { pid, output } = survivor.current
  const samples = []
  while (await setTimeout(1000, true, { signal }).catch(() => false)) {
    const open = readdirSync(`/proc/${pid}/fd`).length
    if (samples.length % 5 === 0) process.kill(pid, 'SIGUSR2')
    const heap = (output().match(/\d+(?=\n$)/)?.[0] ?? NaN) / 2 ** 20
    samples.push({ heap, open, temporary: temporaryFiles(survivor) })
  }
  await aftermath
  await setTimeout(SETTLING)
  return {
    samples,
    peak: memoryOf(pid, 'VmHWM'),
    atRest: { temporary: replicas.reduce((total, each) => total + temporaryFiles(each), 0) },
  }
}

/** The first quarter of the run is its warm-up. */
export function levelsOf(samples) {
  const quarter = (index) => samples.slice((samples.length * index) / 4, (samples.length * (index + 1)) / 4)
  return LEVELS.map(([key, name, ceiling]) => {
    const quarters = [1, 2, 3].map((index) => median(quarter(index).map((sample) => sample[key])))
    return { name, quarters, grew: !(quarters[2] <= ceiling(quarters[0])) }
  })
}

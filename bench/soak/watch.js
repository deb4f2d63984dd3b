import { readdirSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { memoryOf } from '../../test/support/system.js'
import { median } from '../support/measure.js'

/** A median of RSS is noisy, and less so the more samples it has: 5% for a run of 10 minutes, 2.5% for one of 40. */
const rssTolerance = (samples) => Math.max(0.05 * Math.sqrt(Math.min(600 / samples, 1)), 0.02)
/** Each level, and how far its median may wander without counting as growth. */
const LEVELS = [
  ['rss', 'RSS, MiB', (level, samples) => level * (1 + rssTolerance(samples))],
  ['open', 'Open files and sockets', (level) => level + 10],
  ['temporary', 'Temporary files', (level) => level + 1],
]
/** Time for the last jobs to end, a stalled one's time-out included, and for a replica to come back. */
const SETTLING = 8000

function temporaryFiles({ cacheDir }) {
  return readdirSync(`${cacheDir}/v1/tmp`).length
}

export async function watch(survivor, replicas, signal) {
  const { pid } = survivor.current
  const samples = []
  while (await setTimeout(1000, true, { signal }).catch(() => false)) {
    const open = readdirSync(`/proc/${pid}/fd`).length
    samples.push({ rss: memoryOf(pid, 'VmRSS'), open, temporary: temporaryFiles(survivor) })
  }
  await setTimeout(SETTLING)
  return { samples, atRest: { temporary: replicas.reduce((total, each) => total + temporaryFiles(each), 0) } }
}

/** The first quarter of the run is its warm-up. */
export function levelsOf(samples) {
  const quarter = (index) => samples.slice((samples.length * index) / 4, (samples.length * (index + 1)) / 4)
  return LEVELS.map(([key, name, ceiling]) => {
    const quarters = [1, 2, 3].map((index) => median(quarter(index).map((sample) => sample[key])))
    return { name, quarters, grew: quarters[2] > ceiling(quarters[0], samples.length) }
  })
}

// What each of the pool's threads runs.
import { getPriority, setPriority } from 'node:os'
import { workerData } from 'piscina'
import { every } from '../clock.ts'
import { rationWideWindows } from '../compression/decompress.ts'
import { spillingScratch } from '../files/spill.ts'
import { keepRecentIndexes } from '../../format/segments/recent-indexes.ts'
import { allowForcedCollections } from '../memory/tuning.ts'
import { runJob } from './job.ts'
import { keepShapes } from './shapes.ts'
import type { Job, WorkerData } from './task.ts'
import { wireOver } from './wire.ts'

const FREE_PAGES_EVERY = 2000
/** The indexes of about 3,000,000 records. With the tops of their trees they take some five times this in memory. */
const RECENT_INDEXES = 512 << 10

const { spillDirectory, pages, forCommand, forcesCollections } = workerData as WorkerData
if (forcesCollections) allowForcedCollections()
if (!forCommand) {
  // On Linux this is the one thread's priority, so the event loop gets a core as soon as it has a request to answer.
  if (process.platform === 'linux') setPriority(Math.min(getPriority() + 5, 19))
  rationWideWindows()
  keepRecentIndexes(RECENT_INDEXES)
}
const scratch = spillingScratch(spillDirectory, pages)
every(FREE_PAGES_EVERY, () => scratch.freeIdlePages())
await keepShapes()

export default function run({ task, port }: Job): Promise<void> {
  return runJob(task, wireOver(port), scratch)
}

// The cases run in a thread of their own, so that a hang or a runaway heap can be caught and its seed named.
import { once } from 'node:events'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { FormatError } from '../../src/format/errors.ts'
import { seeded } from '../support/random.js'

export const TARGET_NAMES = [
  'car',
  'mst-node',
  'star-lite',
  'star-l0',
  'stargate',
  'diff',
  'record',
  'index',
  'plc-log',
  'blob-links',
  'json',
  'did-document',
  'list',
  'frame',
]
const HANG_TIME = 30_000
const MAX_MIB = 256

/** Runs the cases with seeds from `seed` on, and counts their outcomes. It rejects at the first that goes wrong. */
export async function fuzz(target, seed, cases) {
  const current = new Int32Array(new SharedArrayBuffer(4))
  const worker = new Worker(new URL(import.meta.url), {
    workerData: { fuzzing: target, seed, cases, current },
    resourceLimits: { maxOldGenerationSizeMb: MAX_MIB },
  })
  let last
  const watchdog = setInterval(() => {
    if (last === current[0]) worker.emit('error', new Error('it hangs'))
    last = current[0]
  }, HANG_TIME)
  try {
    return (await once(worker, 'message'))[0]
  } catch (cause) {
    throw new Error(`npm run fuzz -- --only ${target} --seed ${current[0]} --cases 1: ${cause.message}`, {
      cause,
    })
  } finally {
    clearInterval(watchdog)
    await worker.terminate()
  }
}

async function runCases({ fuzzing, seed, cases, current }) {
  const { TARGETS } = await import('./targets.js')
  const outcomes = {}
  // A case that waits for ever has to meet the watchdog, and not end the thread.
  setInterval(() => {}, HANG_TIME)
  for (current[0] = seed; current[0] < seed + cases; current[0]++) {
    const outcome = await TARGETS[fuzzing](seeded(current[0])).then(
      () => 'right',
      (error) => (error instanceof FormatError ? error.code : Promise.reject(error)),
    )
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
    if (process.memoryUsage().arrayBuffers > MAX_MIB * 2 ** 20) throw new Error('it allocates without bound')
  }
  parentPort.postMessage(outcomes)
}

if (!isMainThread && workerData?.fuzzing) await runCases(workerData)

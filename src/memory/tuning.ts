// All that is done to the runtime for the budget's sake.
import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

const COLLECT_EVERY = 4 << 20
/** Dead buffers that a thread may hold. Left alone, V8 allows each thread 64 MiB. */
const SLACK = 16 << 20

let collect = globalThis.gc
let uncollected = 0
/** The least that this thread's buffers have taken since its last full collection. */
let floor = Infinity

/** Threads share the flag, so another may turn it off between the first two steps. */
function exposeCollector(): NodeJS.GCFunction {
  setFlagsFromString('--expose-gc')
  const exposed = runInNewContext('globalThis.gc') as NodeJS.GCFunction | undefined
  setFlagsFromString('--no-expose-gc')
  return exposed ?? exposeCollector()
}

/**
 * glibc gives each thread an arena, and each stays near the largest that it has been. Their number can be set only at
 * the start, so this starts the process again in place, unless the operator has set it or a parent's channel would close.
 */
export function restartWithFewArenas(workers: number): void {
  const { env, execPath, execArgv, argv } = process
  if (
    process.platform !== 'linux' ||
    process.send ||
    env.MALLOC_ARENA_MAX ||
    env.GLIBC_TUNABLES?.includes('arena_max')
  )
    return
  process.execve?.(execPath, [execPath, ...execArgv, ...argv.slice(1)], {
    ...env,
    MALLOC_ARENA_MAX: String(Math.ceil(workers / 2)),
  })
}

/** Notes that a buffer is now garbage. A thread that moves bytes makes too few objects to set off collections by itself. */
export function discarded(bytes: number): void {
  uncollected += bytes
  if (uncollected < COLLECT_EVERY) return
  uncollected = 0
  collect ??= exposeCollector()
  const size = getHeapStatistics().external_memory
  const full = size > floor + SLACK
  floor = full ? size : Math.min(floor, size)
  void collect({ type: full ? 'major' : 'minor' })
}

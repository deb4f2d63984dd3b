// All that is done to the runtime for the budget's sake. Only the commands turn any of it on: the library and the
// plugin run in a process that is not theirs.
import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { type MemoryPlan, ROOMY_BUDGET } from './plan.ts'

const COLLECT_EVERY = 4 << 20
/** Dead buffers that a thread may hold. Left alone, V8 allows each thread 64 MiB. */
const SLACK = 16 << 20
const SEMI_SPACE = '--max-semi-space-size'
const OLD_GROWTH = '--heap-growing-percent'
/**
 * How far the old generation grows between two collections, with a memory budget and without. Left alone, V8 lets it
 * grow by up to 300%. At 50%, full collections are a tenth of what a small account costs. A mirror's budget has room
 * for more.
 */
const OLD_GROWTH_PERCENT = { server: 50, command: 80, mirror: 150 }
const OLD_FLOOR = '--initial-old-space-size'
/** MiB of a worker's old generation and new buffers together, below which V8 starts no full collection. */
const WORKER_OLD_FLOOR = 32
/** The same for a server's main thread, if its budget has room. Small repos then cause fewer full collections. */
const MAIN_OLD_FLOOR = `${OLD_FLOOR}=80`
/**
 * For a budget that is not roomy. Left alone, glibc comes to keep large buffers in its heap, where a freed one leaves a resident hole.
 * With these it gives them back, at the cost of page faults.
 */
const THRIFTY_MALLOC = { MALLOC_MMAP_THRESHOLD_: String(512 << 10), MALLOC_TRIM_THRESHOLD_: String(2 << 20) }

let isCollecting = false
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

/** Whether the operator has given V8 this flag, in either of its spellings. */
function isGiven(flag: string): boolean {
  return [...process.execArgv, process.env.NODE_OPTIONS ?? ''].join(' ').replaceAll('_', '-').includes(flag)
}

/**
 * Some things can be set only at the start: the sizes of the heap's generations, and the number of glibc's arenas, each
 * of which stays near the largest that it has been. So this starts the process again in place, unless the operator
 * has set both or a parent's channel would close.
 */
function restartWithLimits({ budget, workers, youngGeneration }: MemoryPlan): void {
  const { env, execPath, execArgv, argv } = process
  const hasArenas = env.MALLOC_ARENA_MAX || env.GLIBC_TUNABLES?.includes('arena_max')
  if (process.platform !== 'linux' || process.send || (hasArenas && isGiven(SEMI_SPACE))) return
  const flags = isGiven(SEMI_SPACE) ? [] : [`${SEMI_SPACE}=${youngGeneration / 2 / 2 ** 20}`]
  const isRoomy = budget >= ROOMY_BUDGET
  if (isRoomy && !isGiven(OLD_FLOOR)) flags.push(MAIN_OLD_FLOOR)
  const arenas = hasArenas ? {} : { MALLOC_ARENA_MAX: String(Math.ceil(workers / 2)) }
  process.execve?.(execPath, [execPath, ...flags, ...execArgv, ...argv.slice(1)], {
    ...(!isRoomy && THRIFTY_MALLOC),
    ...env,
    ...arenas,
  })
}

/**
 * These hold only for threads that have yet to start. A worker's heap is small, so one segment's buffers would set off
 * a full collection in every job. And V8's collection of an idle heap drops the shapes of the objects that jobs make,
 * with all the code that was compiled for them.
 */
function spareWorkers(): void {
  if (!isGiven(OLD_FLOOR) || process.execArgv.includes(MAIN_OLD_FLOOR))
    setFlagsFromString(`${OLD_FLOOR}=${WORKER_OLD_FLOOR}`)
  if (!isGiven('memory-reducer')) setFlagsFromString('--no-memory-reducer')
}

/** Brings the process's heaps inside the plan. It may start the process again, so it comes before all other work. */
export function limitHeaps(plan: MemoryPlan): void {
  restartWithLimits(plan)
  // The flag has done its work for this thread, and would override the limits that the workers are started with.
  if (isGiven(SEMI_SPACE)) setFlagsFromString(`${SEMI_SPACE}=0`)
  // With no restart, the young generation can only be kept at the size that it has.
  else setFlagsFromString('--semi-space-growth-factor=1')
  const growth = OLD_GROWTH_PERCENT[plan.hasMirrorHeap ? 'mirror' : 'server']
  if (!isGiven(OLD_GROWTH)) setFlagsFromString(`${OLD_GROWTH}=${growth}`)
  // V8 would put some of each request's objects straight into the old generation, where they keep all the rest alive.
  if (!isGiven('allocation-site-pretenuring')) setFlagsFromString('--no-allocation-site-pretenuring')
  spareWorkers()
}

/**
 * For a long command, which has no budget that would be worth a restart. V8 would go on doubling this thread's young
 * generation for as long as there is work, so it is kept at the size that it has, and workers start at their full one.
 */
export function steadyHeaps(): void {
  if (!isGiven(SEMI_SPACE)) {
    setFlagsFromString('--min-semi-space-size=4')
    setFlagsFromString('--semi-space-growth-factor=1')
  }
  if (!isGiven(OLD_GROWTH)) setFlagsFromString(`${OLD_GROWTH}=${OLD_GROWTH_PERCENT.command}`)
  spareWorkers()
}

/** Lets `discarded` force collections in this thread, and in the workers of any pool that it goes on to start. */
export function allowForcedCollections(): void {
  isCollecting = true
}

export function forcesCollections(): boolean {
  return isCollecting
}

/** Notes that a buffer is now garbage. A thread that moves bytes makes too few objects to set off collections by itself. */
export function discarded(bytes: number): void {
  if (!isCollecting) return
  uncollected += bytes
  if (uncollected < COLLECT_EVERY) return
  uncollected = 0
  collect ??= exposeCollector()
  const size = getHeapStatistics().external_memory
  const full = size > floor + SLACK
  floor = full ? size : Math.min(floor, size)
  void collect({ type: full ? 'major' : 'minor' })
}

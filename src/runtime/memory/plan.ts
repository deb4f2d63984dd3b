// How `--max-memory` is shared out. The costs are resident sizes, measured with the benchmark's load and memory rows.
const MIB = 2 ** 20

export const LEAST_MEMORY = 256 * MIB
/** From this budget on, some memory is spent for speed. */
export const ROOMY_BUDGET = 2 * LEAST_MEMORY
/** Node, the server's code with its garbage, and the dead buffers of the thread that moves bytes. */
const MAIN_THREAD = 108 * MIB
/** A mirror's writing thread with its pages, the lists that are being read, and the accounts that are in hand. */
const MIRROR = 56 * MIB
/** What a mirror with a roomy budget lets its garbage grow by, to spare full collections. */
const MIRROR_HEAP = 44 * MIB
/** The Redis client's code and its connection. */
const REDIS = 3 * MIB
/** Bytes of the cache's catalog that SQLite keeps in memory. */
export const CATALOG_PAGES = 2 * MIB
/** How many cached files have their trailers in memory, and what each takes. */
export const RECENT_FILES = 2048
const RECENT_FILE = 1536
/** What one entry takes in all the tables of DIDs, handles, pauses, inactive accounts and rate limits together. */
const STATE_ENTRY = 1200
const MOST_STATE_ENTRIES = 50_000
/** A worker's isolate with its garbage and its small jobs. */
const WORKER = 44 * MIB
/** The least that is worth giving a worker for its jobs and pages. */
const WORKING_ROOM = 64 * MIB
/** A job's buffers and its decoder, apart from its compressor and the pages that it shares with others. */
const JOB = 5 * MIB
/** zstd's tables and window, from each of these levels on. */
const COMPRESSORS = [
  [20, 200],
  [17, 96],
  [13, 60],
  [11, 32],
  [9, 18],
  [7, 7],
  [1, 5],
]

export interface MemoryPlan {
  budget: number
  workers: number
  /** Bytes for each worker's pages, and as much again for its block indexes. */
  pages: number
  /** Bytes of finished files that are kept in memory, and as much again that responses may hold. */
  hotCache: number
  /** Bytes for the main thread's young generation. */
  youngGeneration: number
  /** Bytes for the cache's catalog, however many files it has. */
  catalog: number
  /** Entries in each table of the process's own state. */
  stateEntries: number
  /** Bytes for the firehose's events that wait, and as much again for what has yet to be written to the database. */
  follower: number
  hasMirrorHeap: boolean
  /** How many accounts a mirror fetches at a time. */
  visits: number
  /** How many jobs run at once: on small inputs, on large ones, and on downloads that are still arriving. */
  permits: { small: number; large: number; arriving: number }
}

interface Settings {
  maxMemory: number | undefined
  workers: number
  zstdLevel: number
  follow?: boolean
  all?: boolean
  redisUrl?: string
}

/** The default budget is 256 MiB for each worker and 512 MiB at least for a mirror, or 80% of the container's limit if that is less. */
export function planMemory(
  { maxMemory, workers: mostWorkers, zstdLevel, follow, all, redisUrl }: Settings,
  limit = process.constrainedMemory() || Infinity,
): MemoryPlan {
  const wanted = Math.max(LEAST_MEMORY * mostWorkers, all ? ROOMY_BUDGET : 0)
  const budget = maxMemory ?? Math.floor(Math.min(wanted, 0.8 * limit))
  const within = (value: number, least: number, most: number): number =>
    Math.max(least, Math.min(Math.floor(value), most))
  const hotCache = within(budget / 40, 4 * MIB, 256 * MIB)
  // It has two halves, and V8 wants a power of two.
  const youngGeneration = 2 ** Math.floor(Math.log2(within(budget / 32, 8 * MIB, 32 * MIB)))
  const catalog = CATALOG_PAGES + RECENT_FILES * RECENT_FILE
  const stateEntries = within(hotCache / STATE_ENTRY, 1, MOST_STATE_ENTRIES)
  const follower = follow ? hotCache : 0
  const state = stateEntries * STATE_ENTRY + (redisUrl === undefined ? 0 : REDIS)
  const hasMirrorHeap = all === true && budget >= ROOMY_BUDGET
  const mirror = (all ? MIRROR : 0) + (hasMirrorHeap ? MIRROR_HEAP : 0)
  const shared =
    budget - MAIN_THREAD - youngGeneration - 2 * hotCache - catalog - state - 2 * follower - mirror
  const workers = within(shared / (WORKER + WORKING_ROOM), 1, mostWorkers)
  const room = shared / workers - WORKER
  const job = JOB + (COMPRESSORS.find(([level]) => zstdLevel >= level)?.[1] ?? 0) * MIB
  // Two jobs keep a worker and a compression thread busy.
  const jobs = within((0.4 * room * workers) / job, job < 16 * MIB ? 3 : 2, 18 * workers)
  const large = within(jobs / 2, 1, 2 * workers)
  return {
    budget,
    workers,
    pages: within((room - (jobs * job) / workers) / 2, 12 * MIB, 1024 * MIB),
    hotCache,
    youngGeneration,
    catalog,
    stateEntries,
    follower,
    hasMirrorHeap,
    visits: within(budget / (8 * MIB), 16, 256),
    permits: { small: within((30 * MIB * workers) / job, 1, 4 * workers), large, arriving: jobs - large },
  }
}

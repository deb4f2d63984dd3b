// Does a small job on the calling thread, in one go. Handing it to another thread would cost more than doing it.
import { statSync } from 'node:fs'
import { concat } from '../../format/bytes/buffers.ts'
import { chunksOf } from '../../format/bytes/input.ts'
import type { Scratch } from '../../format/spill/scratch.ts'
import { systemClock } from '../clock.ts'
import { decodeAtOnce } from '../compression/decompress.ts'
import type { Examined } from '../files/saved-repo.ts'
import { type Channel, perform } from './job.ts'
import type { FileTask, FromWorker, Task } from './task.ts'

/** The most bytes of input as it is sent, of saved files, and of either or of the output when nothing is compressed. */
export interface SmallSizes {
  input: number
  files: number
  decoded: number
}

/** A command's are about 300 records, or a few milliseconds. A server has other requests to answer meanwhile. */
export const SMALL = {
  command: { input: 128 << 10, files: 32 << 10, decoded: 256 << 10 },
  server: { input: 32 << 10, files: 8 << 10, decoded: 64 << 10 },
} satisfies Record<string, SmallSizes>
/** Past this level, zstd is slow even for a small output. */
const MAX_ZSTD_LEVEL = 12
/** Input that takes longer than this to arrive is passed on as it comes, so that a fault in its first bytes shows. */
const PATIENCE = 1000

/** All that a small job has sent, or else the input, from its first byte, of one that has turned out not to be small. */
export type Attempt =
  { messages: (Uint8Array | FromWorker)[] } | { input: AsyncIterable<Uint8Array> | Uint8Array[] }

function sizeOfFile(path: string | undefined): number {
  try {
    return path === undefined ? 0 : (statSync(path, { throwIfNoEntry: false })?.size ?? 0)
  } catch {
    // The job meets the same fault, and reports it.
    return 0
  }
}

function mayBeSmall(task: Task | FileTask, { files }: SmallSizes): boolean {
  const { work } = task
  if (work.kind === 'signatures') return false
  if ('output' in task && (task.from || task.output.zstdLevel > MAX_ZSTD_LEVEL)) return false
  if ('base' in work && work.base)
    return ('bytes' in work.base ? work.base.bytes.length : sizeOfFile(work.base.path)) <= files
  const path = 'path' in work && typeof work.path === 'string' ? work.path : undefined
  return sizeOfFile(path) + sizeOfFile('old' in work ? work.old : undefined) <= files
}

async function* resumed(
  taken: Uint8Array[],
  pending: Promise<IteratorResult<Uint8Array>>,
  rest: AsyncIterator<Uint8Array>,
): AsyncGenerator<Uint8Array, void> {
  try {
    yield* taken.splice(0)
    for (let next = await pending; !next.done; next = await rest.next()) yield next.value
  } finally {
    rest.return?.().catch(() => undefined)
  }
}

/** The whole input, if it is small and comes soon. Otherwise a stream of it, from its first byte. */
async function gather(
  input: AsyncIterable<Uint8Array>,
  limit: number,
): Promise<Uint8Array | AsyncIterable<Uint8Array>> {
  const chunks = input[Symbol.asyncIterator]()
  const taken: Uint8Array[] = []
  let giveUp = (): void => undefined
  const cancel = systemClock.after(PATIENCE, () => giveUp())
  try {
    for (let size = 0; ;) {
      const pending = chunks.next()
      const next = await new Promise<IteratorResult<Uint8Array> | void>((resolve, reject) => {
        giveUp = resolve
        pending.then(resolve, reject)
      })
      if (next?.done) return taken.length === 1 ? taken[0] : concat(taken)
      if (!next || (size += next.value.length) > limit) return resumed(taken, pending, chunks)
      // Its source may use the chunk again.
      taken.push(new Uint8Array(next.value))
    }
  } finally {
    cancel()
  }
}

/** Whether the job's last message may only say that it has met the lower limit, which `examine` takes for damage. */
function mayHaveOutgrown(last: FromWorker, { work }: Task | FileTask): boolean {
  if (last.type === 'failed') return last.code === 'LimitExceeded'
  const found = work.kind === 'examine' && last.type === 'done' && (last.result as Examined).is
  return found === 'damaged' || found === 'foreign'
}

/**
 * A few bytes can stand for gigabytes, so the job runs under a limit of its own. Nothing that it sends is passed on
 * until it has ended, so one that meets that limit can begin again elsewhere.
 */
export async function tryAsSmall(
  task: Task | FileTask,
  source: AsyncIterable<Uint8Array> | undefined,
  sizes: SmallSizes,
  scratch: Scratch,
): Promise<Attempt> {
  if (!mayBeSmall(task, sizes)) return { input: source ?? [] }
  const input = source ? await gather(source, sizes.input) : new Uint8Array(0)
  if (!(input instanceof Uint8Array)) return { input }

  const limits = { ...task.limits, maxRepoSize: Math.min(task.limits.maxRepoSize, sizes.decoded) }
  const isOverLimit = input.length > limits.maxRepoSize
  const decoded =
    'output' in task && !isOverLimit && decodeAtOnce(input, task.inputCoding, limits.maxRepoSize)
  const messages: (Uint8Array | FromWorker)[] = []
  const channel: Channel = {
    input: chunksOf(decoded || input),
    pace: (chunks) => chunks,
    send: (bytes) => Promise.resolve(void messages.push(bytes)),
    post: (message) => void messages.push(message),
    hasAllInput: () => true,
  }
  await perform({ ...task, limits, ...(decoded && { inputCoding: 'identity' }) }, channel, scratch)
  return mayHaveOutgrown(messages.at(-1) as FromWorker, task) ? { input: [input] } : { messages }
}

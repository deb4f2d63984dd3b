// Tells a small job from a large one before it starts. Handing a small one to a thread would cost more than doing it.
import { statSync } from 'node:fs'
import { systemClock } from '../clock.ts'
import type { FileTask, Task } from './task.ts'

/** Bytes of input, and of saved files, which are compressed. Either is about 300 records, or a few milliseconds. */
const SMALL = { input: 128 << 10, files: 32 << 10 }
/** Input that takes longer than this to arrive is passed on as it comes, so that a fault in its first bytes shows. */
const PATIENCE = 1000

export interface SizedInput {
  isSmall: boolean
  /** All of the input, from its first byte. */
  input: AsyncIterable<Uint8Array> | Uint8Array[]
}

function sizeOfFile(path: string | undefined): number {
  try {
    return path === undefined ? 0 : (statSync(path, { throwIfNoEntry: false })?.size ?? 0)
  } catch {
    // The job meets the same fault, and reports it.
    return 0
  }
}

function sizeOfFiles({ work }: Task | FileTask): number {
  if ('base' in work) return sizeOfFile(work.base?.path)
  return 'path' in work && typeof work.path === 'string'
    ? sizeOfFile(work.path) + sizeOfFile('old' in work ? work.old : undefined)
    : 0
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

/** Reads as much of the input as it takes to tell. It never rejects: a fault comes where it stands in the input. */
export async function sizeUp(task: Task | FileTask, input?: AsyncIterable<Uint8Array>): Promise<SizedInput> {
  const hasSmallFiles = sizeOfFiles(task) <= SMALL.files
  if (!hasSmallFiles || !input) return { isSmall: hasSmallFiles, input: input ?? [] }
  const chunks = input[Symbol.asyncIterator]()
  const taken: Uint8Array[] = []
  const late = Promise.withResolvers<'late'>()
  const cancel = systemClock.after(PATIENCE, () => late.resolve('late'))
  try {
    for (let size = 0; ;) {
      const pending = chunks.next()
      const next = await Promise.race([pending, late.promise]).catch(() => 'failed' as const)
      if (typeof next === 'string' || (!next.done && (size += next.value.length) > SMALL.input))
        return { isSmall: next === 'failed', input: resumed(taken, pending, chunks) }
      if (next.done) return { isSmall: true, input: taken }
      taken.push(next.value)
    }
  } finally {
    cancel()
  }
}

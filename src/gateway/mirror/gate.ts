// Keeps a mirror's own jobs within the memory budget, and behind those of its clients.
import { withinRepoSize, type Limits } from '../../format/repo/limits.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { Semaphore } from '../../runtime/concurrency/semaphore.ts'
import { openSpillFile } from '../../runtime/files/spill.ts'
import { type Admission, COMPRESSION } from '../../runtime/memory/admission.ts'
import { Backlog } from '../../runtime/memory/backlog.ts'
import type { Gate } from '../../runtime/workers/pool.ts'
import type { FileTask, Task } from '../../runtime/workers/task.ts'

const LONGEST_WAIT = 30 * 60_000

export interface GateParts {
  admission: Admission
  temporaryDirectory: string
  /** How many jobs that no one waits for may have a permit, or be waiting for one, at a time. */
  width: number
}

function baseSizeOf({ work }: Task | FileTask): number {
  const base = work.kind === 'save' ? work.base : undefined
  return COMPRESSION * (base && 'bytes' in base ? base.bytes.length : (base?.length ?? 0))
}

export class Gates {
  readonly #parts: GateParts
  readonly #background: Semaphore

  constructor(parts: GateParts) {
    this.#parts = parts
    this.#background = new Semaphore(parts.width)
  }

  /** The whole input is taken in first, on disk, so a slow host holds no permit. */
  for(task: Task | FileTask, isAwaited: boolean): Gate {
    return async (input, signal) => {
      const backlog = this.#takeIn(input, task.limits)
      const releases = [(): void => backlog.close()]
      const release = (): void => releases.splice(0).forEach((each) => each())
      try {
        const size = await unlessAborted(backlog.arrived, signal)
        if (!isAwaited) {
          await this.#background.acquire(signal)
          releases.push(() => this.#background.release())
        }
        const isCoded = 'inputCoding' in task && task.inputCoding !== 'identity'
        releases.push(
          await this.#parts.admission.enter(
            baseSizeOf(task) + size * (isCoded ? COMPRESSION : 1),
            LONGEST_WAIT,
          ),
        )
        return { input: backlog.read(), release }
      } catch (error) {
        release()
        throw error
      }
    }
  }

  #takeIn(input: AsyncIterable<Uint8Array> | Uint8Array[], limits: Limits): Backlog {
    const chunks = async function* (): AsyncGenerator<Uint8Array, void> {
      yield* input
    }
    return new Backlog(withinRepoSize(chunks(), 'the input', limits), () =>
      openSpillFile(this.#parts.temporaryDirectory),
    )
  }
}

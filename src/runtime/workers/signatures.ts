// Checks a stream's signatures in batches, on another thread if there are many.
import { signatureFault } from '../../format/account/signature.ts'
import { type Clock, systemClock } from '../clock.ts'
import { endOfTurn } from '../concurrency/turn.ts'

export type SignatureCheck = [didKey: string, message: Uint8Array, signature: Uint8Array]

/**
 * A thread costs memory, and each trip to it costs as much as a few checks. So it is used only while the batches are
 * this large on average. Each new one has this weight in the average, so that one burst starts no thread.
 */
const WORTH_A_THREAD = { size: 16, weight: 0.02 }
/** A thread that cannot start never says so. After this many milliseconds its batch is checked here. */
const PATIENCE = 2000
/** After a failure, no thread is tried for this long. */
const AFTER_FAILURE = 60_000

type InThread = (checks: SignatureCheck[], signal: AbortSignal) => Promise<boolean[]>

interface Batch {
  checks: SignatureCheck[]
  verdicts: Promise<boolean[]>
}

/** Whether each signature holds. */
export function checkSignatures(checks: SignatureCheck[]): Promise<boolean[]> {
  return Promise.all(checks.map(async (check) => (await signatureFault(...check, true)) === undefined))
}

/** A batch is the checks that are asked for in one turn of the event loop, or while the thread has the batch before. */
export class SignatureBatches {
  readonly #inThread: InThread
  readonly #clock: Clock
  #batch: Batch | undefined
  #lastInThread: Promise<unknown> = Promise.resolve()
  #averageSize = 0
  #retryAt = 0

  constructor(inThread: InThread, clock = systemClock) {
    this.#inThread = inThread
    this.#clock = clock
  }

  readonly holds = async (...check: SignatureCheck): Promise<boolean> => {
    const { checks, verdicts } = (this.#batch ??= this.#begin())
    const index = checks.push(check) - 1
    return (await verdicts)[index]
  }

  #begin(): Batch {
    const checks: SignatureCheck[] = []
    const run = (): Promise<boolean[]> => {
      this.#batch = undefined
      this.#averageSize += WORTH_A_THREAD.weight * (checks.length - this.#averageSize)
      const isFew = Math.min(this.#averageSize, checks.length) < WORTH_A_THREAD.size
      if (isFew || this.#clock.now() < this.#retryAt) return checkSignatures(checks)
      return (this.#lastInThread = this.#checkInThread(checks))
    }
    return { checks, verdicts: this.#lastInThread.then(endOfTurn).then(run) }
  }

  async #checkInThread(checks: SignatureCheck[]): Promise<boolean[]> {
    const patience = new AbortController()
    const cancel = this.#clock.after(PATIENCE, () => patience.abort())
    try {
      return await this.#inThread(checks, patience.signal).finally(cancel)
    } catch {
      // A thread that has failed says nothing of the signatures.
      this.#retryAt = this.#clock.now() + AFTER_FAILURE
      return checkSignatures(checks)
    }
  }
}

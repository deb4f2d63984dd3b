// Checks a stream's signatures in batches, on another thread if there are many.
import { signatureFault } from '../../format/account/signature.ts'
import { endOfTurn } from '../concurrency/turn.ts'

export type SignatureCheck = [didKey: string, message: Uint8Array, signature: Uint8Array]

/**
 * A thread costs memory, and each trip to it costs as much as a few checks. So it is used only while the batches are
 * this large on average. Each new one has this weight in the average, so that one burst starts no thread.
 */
const WORTH_A_THREAD = { size: 16, weight: 0.02 }

/** Whether each signature holds. */
export function checkSignatures(checks: SignatureCheck[]): Promise<boolean[]> {
  return Promise.all(checks.map(async (check) => (await signatureFault(...check, true)) === undefined))
}

/** A batch is the checks that are asked for in one turn of the event loop. */
export class SignatureBatches {
  readonly #inThread: typeof checkSignatures
  #batch: { checks: SignatureCheck[]; verdicts: Promise<boolean[]> } | undefined
  #averageSize = 0

  constructor(inThread: typeof checkSignatures) {
    this.#inThread = inThread
  }

  readonly holds = async (...check: SignatureCheck): Promise<boolean> => {
    const { checks, verdicts } = (this.#batch ??= this.#begin())
    const index = checks.push(check) - 1
    return (await verdicts)[index]
  }

  #begin(): { checks: SignatureCheck[]; verdicts: Promise<boolean[]> } {
    const checks: SignatureCheck[] = []
    const run = (): Promise<boolean[]> => {
      this.#batch = undefined
      this.#averageSize += WORTH_A_THREAD.weight * (checks.length - this.#averageSize)
      if (Math.min(this.#averageSize, checks.length) < WORTH_A_THREAD.size) return checkSignatures(checks)
      // A thread that has crashed says nothing of the signatures.
      return this.#inThread(checks).catch(() => checkSignatures(checks))
    }
    return { checks, verdicts: endOfTurn().then(run) }
  }
}

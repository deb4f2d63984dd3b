import { setTimeout } from 'node:timers/promises'
import type { Gate } from '../../runtime/concurrency/gate.ts'
import type { ExportLine } from './export-line.ts'

const MAX_REFUSALS = 12

/** One call's place at its host, from joining the line to the end of the answer. */
export class Turn {
  readonly #gate: Gate
  readonly #isUrgent: boolean
  readonly #exports: ExportLine | undefined
  readonly #ticket: number
  readonly #onEnd: () => void
  readonly #entered: Gate[] = []
  #refusals = 0
  #isServed = false

  /** An export passes `exports` before `gate`, so that while it waits there it is in no other call's way. */
  constructor(gate: Gate, isUrgent: boolean, exports: ExportLine | undefined, onEnd: () => void) {
    this.#gate = gate
    this.#isUrgent = isUrgent
    this.#exports = exports
    this.#ticket = exports?.takeTicket() ?? 0
    this.#onEnd = onEnd
  }

  /** Resolves when the call may be made. */
  async wait(signal: AbortSignal): Promise<void> {
    // A refused export joins the line before it gives up its place, so that no newcomer gets ahead of it.
    const exports = this.#exports
    const held = this.#entered.splice(0)
    const entering = exports?.enter(signal, this.#refusals).then(() => this.#entered.push(exports.gate))
    leave(held)
    await entering
    const rest = (exports?.restUntil ?? 0) - Date.now()
    if (rest > 0) await setTimeout(rest, 0, { signal }).catch(() => signal.throwIfAborted())
    await this.#gate.enter(signal, this.#isUrgent)
    this.#entered.push(this.#gate)
  }

  /** Takes in the host's answer. True if the host had no room for this export, which is then to `wait` again. */
  isTurnedAway(status: number): boolean {
    if (!this.#exports) return false
    this.#isServed = status !== 503
    if (this.#isServed) this.#exports.served()
    if (this.#isServed || !this.#exports.refused(this.#ticket, this.#refusals > 0)) return false
    return ++this.#refusals <= MAX_REFUSALS
  }

  end(): void {
    if (this.#isServed) this.#exports?.served()
    leave(this.#entered.splice(0))
    this.#onEnd()
  }
}

function leave(gates: Gate[]): void {
  for (const gate of gates.toReversed()) gate.leave()
}

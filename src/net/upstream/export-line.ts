import { Gate } from '../../runtime/concurrency/gate.ts'

/** How long a narrowed line waits before it tries one more export. It doubles each time that the host refuses. */
const WIDEN_AFTER = { first: 1000, last: 60_000 }
/** A host may count an export as running for a moment after its last byte. */
const LINGERING = 1000
const REST = 100

/**
 * One host's exports. Some hosts make only a few at a time and give the rest a 503, so the line narrows to as many as
 * the host was making when it refused one, and then widens by one at a time. An export that is refused again may have
 * a fault of its own, so then one that has not been tried gets to show whether the host has room.
 */
export class ExportLine {
  readonly gate: Gate
  /** No export starts before this time, or the whole line would be refused in the moment that the host is full. */
  restUntil = 0
  readonly #fullWidth: number
  #widenAfter = WIDEN_AFTER.first
  #widening: NodeJS.Timeout | undefined
  #isProbing = false
  /** The last refusal was of an export that had been refused before. */
  #isInDoubt = false
  #untried = 0
  #servedAt = -Infinity
  #tickets = 0
  /** The exports up to this ticket were in line when the host proved to be down. */
  #downUpTo = 0

  constructor(fullWidth: number, width = fullWidth) {
    this.#fullWidth = fullWidth
    this.gate = new Gate(width)
    this.#resize(width)
  }

  get isNarrowed(): boolean {
    return this.gate.capacity < this.#fullWidth
  }

  takeTicket(): number {
    return ++this.#tickets
  }

  /** Resolves when an export that has been refused so often may be made. Each that resolves needs the gate's `leave`. */
  async enter(signal: AbortSignal, refusals: number): Promise<void> {
    if (refusals > 0) return this.gate.enter(signal, refusals === 1)
    const isProbe = this.#isInDoubt && this.isNarrowed
    this.#untried++
    const entering = this.gate.enter(signal, isProbe).finally(() => this.#untried--)
    if (isProbe && this.gate.waiting > 0) this.#widen()
    return entering
  }

  /** The host has begun or finished an answer other than a 503. */
  served(): void {
    this.#servedAt = Date.now()
    this.#downUpTo = 0
  }

  /** Takes in a 503 for an export that is still inside the gate. Says whether the host seems full, and not down. */
  refused(ticket: number, isAgain: boolean): boolean {
    if (ticket <= this.#downUpTo) return false
    const others = this.gate.inside - 1
    const mayLinger = this.isNarrowed && Date.now() - this.#servedAt < LINGERING
    if (others === 0 && !mayLinger) {
      // Those in line should not have to find that out one by one.
      this.#downUpTo = this.#tickets
      this.#resize(this.#fullWidth)
      return false
    }
    if (this.#isProbing) this.#widenAfter = Math.min(2 * this.#widenAfter, WIDEN_AFTER.last)
    this.#isInDoubt = isAgain
    const width = Math.max(Math.min(others, this.gate.capacity), 1)
    this.#resize(width, isAgain && this.#untried > 0 ? REST : this.#widenAfter)
    this.restUntil = Date.now() + REST
    return true
  }

  close(): void {
    clearTimeout(this.#widening)
  }

  #resize(width: number, widenAfter = this.#widenAfter): void {
    clearTimeout(this.#widening)
    this.#isProbing = false
    this.gate.resize(width)
    if (this.isNarrowed) this.#widening = setTimeout(() => this.#widen(), widenAfter)
  }

  #widen(): void {
    if (this.#isProbing) this.#widenAfter = WIDEN_AFTER.first
    this.#resize(this.gate.capacity + 1)
    this.#isProbing = true
  }
}

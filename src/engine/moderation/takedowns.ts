// The accounts that the relay has taken down. Their PDSes may go on serving them, so only the relay can lift that.
import { Coalescer } from '../../runtime/concurrency/coalescer.ts'
import { boundedCache } from '../../net/state/local.ts'
import { statusOf, type Xrpc } from '../../net/upstream/xrpc.ts'
import { sleep } from '../../runtime/clock.ts'
import { GatewayError, isAccountError } from '../../runtime/errors.ts'
import type { Notes } from '../keeper.ts'

const TAKEDOWNS = ['takendown', 'suspended']
/** The relay's word on an account stands for this many milliseconds before it is asked again. */
const WORD_LIFETIME = 2000
const RECENT_WORDS = 2000

export class RelayTakedowns {
  /** Told of each account that is taken down or let back. */
  onChange: (did: string) => void = () => undefined
  readonly #notes: Notes
  readonly #xrpc: Xrpc
  readonly #relayUrl: string
  readonly #wordLifetime: number
  readonly #recentWords = boundedCache<string>(RECENT_WORDS)
  readonly #checks = new Coalescer<void>()
  /** The accounts that have been taken down again while the relay was being asked about them. */
  readonly #overtaken = new Set<string>()
  /** Those that it is about to be asked about. */
  readonly #waiting = new Set<string>()

  constructor(notes: Notes, xrpc: Xrpc, relayUrl: string, maxStaleness = Infinity) {
    this.#notes = notes
    this.#xrpc = xrpc
    this.#relayUrl = relayUrl
    this.#wordLifetime = Math.min(WORD_LIFETIME, maxStaleness)
  }

  statusOf(did: string): string | undefined {
    return this.#notes.get(`takedown ${did}`)
  }

  /** For an event. Any other reason to be inactive may hide a takedown, so it lifts none. */
  hear(did: string, isActive: boolean, status: string | undefined): void {
    if (isActive) return this.#set(did, undefined)
    if (status === undefined || !TAKEDOWNS.includes(status)) return
    if (this.#checks.get(did)) this.#overtaken.add(did)
    this.#noteWord(did)
    this.#set(did, status)
  }

  /** A page may have waited long, and the takedown may have been lifted since. So this spares no `recheck`. */
  hearFromList(did: string, status: string | undefined): void {
    if (status !== undefined && TAKEDOWNS.includes(status)) this.#set(did, status)
  }

  /** Asks the relay about an account that it has taken down, since the event that lifts that may have been missed. */
  recheck(did: string): Promise<void> | undefined {
    if (this.statusOf(did) === undefined || this.#recentWords.has(did)) return undefined
    return this.#check(did)
  }

  /** For a change of status that someone other than the relay has told of. */
  async ask(did: string, signal: AbortSignal): Promise<void> {
    // The wait makes one call of a flood of such words.
    if (this.#waiting.has(did)) return
    this.#waiting.add(did)
    await sleep(WORD_LIFETIME, signal).finally(() => this.#waiting.delete(did))
    await this.#check(did)
  }

  #check(did: string): Promise<void> {
    return this.#checks.run(did, async () => {
      const answer = await this.#xrpc
        .getRepoStatus({ did, url: this.#relayUrl, trusted: true })
        .catch((error: unknown) => {
          if (!(error instanceof GatewayError)) throw error
          return isAccountError(error) ? { active: false, status: statusOf(error) } : undefined
        })
      this.#noteWord(did)
      if (this.#overtaken.delete(did) || !answer) return
      if (answer.active) this.#set(did, undefined)
      else this.hearFromList(did, answer.status)
    })
  }

  #noteWord(did: string): void {
    if (this.#wordLifetime > 0) this.#recentWords.set(did, did, { ttl: this.#wordLifetime })
  }

  #set(did: string, status: string | undefined): void {
    if (this.statusOf(did) === status) return
    this.#notes.set(`takedown ${did}`, status)
    this.onChange(did)
  }
}

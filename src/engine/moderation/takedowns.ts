// The accounts that the relay has taken down. Their PDSes may go on serving them, so only the relay can lift that.
import { Coalescer } from '../../runtime/concurrency/coalescer.ts'
import { askStatus } from '../../net/identity/standing.ts'
import { boundedCache } from '../../net/state/local.ts'
import { statusOf, type Xrpc } from '../../net/upstream/xrpc.ts'
import { isAccountError, isOutage } from '../../runtime/errors.ts'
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
  readonly #checks = new Coalescer<boolean>()
  /** The accounts that have been taken down again while the relay was being asked about them. */
  readonly #overtaken = new Set<string>()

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
    return this.ask(did).then(() => undefined)
  }

  /** Takes the relay's word on the account. Resolves to false if the relay is down. */
  ask(did: string): Promise<boolean> {
    return this.#checks.run(did, async () => {
      const answer = await askStatus(this.#xrpc, { did, url: this.#relayUrl, trusted: true })
      this.#noteWord(did)
      if (this.#overtaken.delete(did)) return true
      if (answer === 'active') this.#set(did, undefined)
      else if (isAccountError(answer)) this.hearFromList(did, statusOf(answer))
      return answer === 'active' || !isOutage(answer)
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

// Deals with the firehose's events. None is trusted: one that proves nothing costs a call to the account's PDS.
import { Semaphore } from '../../runtime/concurrency/semaphore.ts'
import {
  type CommitEvent,
  isOld,
  type Proof,
  proveCommitEvent,
  readCommitEvent,
} from '../../net/firehose/commit-event.ts'
import type { Fields } from '../../net/firehose/frame.ts'
import { type Claims, readOperations } from '../../net/firehose/operations.ts'
import { type AccountRow, hasGone } from '../../store/folder/ledger.ts'
import { isSupportedDid } from '../../format/account/parse.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import type { Context } from '../context.ts'
import type { Orders } from '../options.ts'
import type { States } from '../states.ts'
import type { Tasks } from '../tasks.ts'
import { DOUBT } from '../watch.ts'
import { Commits } from './commits.ts'
import type { Coverage } from './coverage.ts'
import type { Doubts } from './doubts.ts'
import { WaitingRoom } from './waiting-room.ts'

/** At a time, of one directory or did:web host. */
const LOOK_UPS = 16
/** What an event that waits costs, beyond its blocks. */
const EVENT_COST = 2048

export type Outcome =
  'proven' | 'unheld' | 'old' | 'gap' | 'invalid' | 'overflow' | 'identity' | 'account' | 'sync' | 'other'

/** A commit of an account that is followed. */
interface Arrival {
  did: string
  event: CommitEvent
  claims: Claims
  /** The key that it has been checked under, and what came of that. */
  key?: string | null
  proof?: Proof | undefined
}

export interface FollowerParts {
  context: Context
  orders: Orders
  states: States
  tasks: Tasks
  doubts: Doubts
  coverage: Coverage
}

export class Follower {
  /** How many events have had each outcome. */
  readonly outcomes = new Map<Outcome, number>()
  readonly room: WaitingRoom<Arrival>
  readonly commits: Commits
  readonly #parts: FollowerParts
  #waitingForLookUps = 0
  readonly #lookUps = new Map<string, Semaphore>()

  constructor(parts: FollowerParts) {
    const { context, doubts, tasks } = parts
    this.#parts = parts
    this.commits = new Commits(context)
    this.room = new WaitingRoom(tasks, {
      costOf: ({ event }) => EVENT_COST + 2 * (event.blocks?.length ?? 0),
      prepare: (arrival) => this.#prepare(arrival),
      settle: (arrival) => this.#count(this.#settle(arrival)),
      onEmpty: (did) => doubts.unmark(did),
    })
  }

  /** How many accounts' events wait for the directory. */
  get lookingUp(): number {
    return this.#waitingForLookUps
  }

  /**
   * Begins the part of the work that needs no order, which for a commit is its proof. Resolves to the rest, which has to
   * be run in the order of the stream. Undefined for an event that is of no concern. Throws for one that names no account.
   */
  receive(type: string, body: Fields): Promise<() => void> | undefined {
    const { context, orders } = this.#parts
    if (!['#commit', '#sync', '#identity', '#account'].includes(type)) return this.#count('other')
    const did = body.text(type === '#commit' ? 'repo' : 'did')
    if (did === undefined) throw new Error(`a ${type} event names no account`)
    if (!orders.shard.has(did)) return this.#count('unheld')
    const row = context.folder.ledger.account(did)
    const isFollowed = row !== undefined && this.#isChosen(did)
    const mayJoin = orders.all || (orders.sources.using.length > 0 && type === '#commit')
    if (!isFollowed && !mayJoin) return this.#count('unheld')
    if (type !== '#commit') {
      const news = { active: body.get('active'), rev: body.text('rev') }
      if (!isFollowed && (news.active === false || !this.#join(did))) return this.#count('unheld')
      return Promise.resolve(() => this.#count(this.#heed(type, did, news)))
    }
    const claims = readOperations(body)
    if (!isFollowed) return this.#count(this.#isWanted(claims) && this.#join(did) ? 'gap' : 'unheld')
    const arrival = { did, event: readCommitEvent(body), claims }
    return this.#prove(arrival, row.key).then(() => () => this.#admit(arrival))
  }

  #count(outcome: Outcome): undefined {
    this.outcomes.set(outcome, (this.outcomes.get(outcome) ?? 0) + 1)
  }

  #isChosen(did: string): boolean {
    return this.#parts.context.selections.joinedBy(did).length > 0
  }

  #isWanted({ operations }: Claims): boolean {
    const { all, sources } = this.#parts.orders
    return all || operations.some(({ path }) => sources.using.includes(path.split('/', 1)[0]))
  }

  /** The relay's word is enough to add an account, as its records then come from its PDS. */
  #join(did: string): boolean {
    if (!isSupportedDid(did)) return false
    this.#parts.states.add(did)
    this.#parts.doubts.raise(did, DOUBT.repo)
    return true
  }

  /** Undefined for an account that has been removed. */
  #rowOf(did: string): AccountRow | undefined {
    return this.#parts.context.folder.ledger.account(did)
  }

  #heed(type: string, did: string, { active, rev }: { active: unknown; rev: string | undefined }): Outcome {
    const { doubts } = this.#parts
    const row = this.#rowOf(did)
    if (!row) return 'unheld'
    // A visit that is under way may be about to make the row say otherwise.
    const isAsKnown = !this.room.isHeld(did) && doubts.about(did) === 0 && row.state === 'active'
    if (type === '#identity') doubts.raise(did, DOUBT.identity)
    else if (type === '#account' && !(isAsKnown && active === true)) doubts.raise(did, DOUBT.status)
    else if (type === '#sync' && !(isAsKnown && rev === this.commits.tipOf(did)?.rev))
      doubts.raise(did, DOUBT.repo)
    return type.slice(1) as Outcome
  }

  async #prove(arrival: Arrival, signingKey: string | null): Promise<void> {
    const { did, event, claims } = arrival
    const { config } = this.#parts.context.fetcher
    arrival.key = signingKey
    arrival.proof =
      signingKey === null ? undefined : await proveCommitEvent(event, claims, { did, signingKey }, config)
  }

  #admit(arrival: Arrival): void {
    const { doubts } = this.#parts
    const { did } = arrival
    const outcome = this.room.isHeld(did) && this.#rowOf(did) ? undefined : this.#settle(arrival, true)
    if (outcome) return this.#count(outcome)
    if (this.room.add(did, arrival)) return doubts.mark(did)
    doubts.raise(did, DOUBT.repo)
    this.#count('overflow')
  }

  /** Does what takes time, so that an event which has waited can be settled at once. */
  async #prepare(arrival: Arrival): Promise<void> {
    const { did, event } = arrival
    const { doubts, coverage } = this.#parts
    const tip = this.commits.tipOf(did)
    if (!tip || isOld(event, tip) || doubts.about(did) & DOUBT.identity) return
    if (tip.root === null) await this.commits.findRoot(did)
    if (!coverage.believesKeyOf(did)) await this.#lookUp(did)
    const key = this.#rowOf(did)?.key ?? null
    if (key !== arrival.key) await this.#prove(arrival, key)
  }

  /** Anything but the document that the folder knows is left to a visit. */
  async #lookUp(did: string): Promise<void> {
    const { context, doubts, coverage } = this.#parts
    const { fetcher, signal } = context
    const source = fetcher.identities.sourceOf(did)
    const semaphore = this.#lookUps.get(source) ?? new Semaphore(LOOK_UPS)
    this.#lookUps.set(source, semaphore)
    this.#waitingForLookUps++
    await semaphore.acquire(signal).finally(() => this.#waitingForLookUps--)
    const startedAt = Date.now()
    const found = await unlessAborted(fetcher.identities.resolve(did, true), signal).catch(() => undefined)
    semaphore.release()
    if (semaphore.held === 0) this.#lookUps.delete(source)
    signal.throwIfAborted()
    const row = this.#rowOf(did)
    if (!row) return
    const { signingKey, pds = null, handle = null } = found?.identity ?? {}
    if (signingKey === row.key && pds === row.pds && handle === row.handle) coverage.sawKey(did, startedAt)
    else doubts.raise(did, DOUBT.identity)
  }

  /** If it `mayWait`, this gives no outcome for an event that has to be prepared first. */
  #settle(arrival: Arrival): Outcome
  #settle(arrival: Arrival, mayWait: true): Outcome | undefined
  #settle({ did, event, claims, key, proof }: Arrival, mayWait = false): Outcome | undefined {
    const { doubts, coverage } = this.#parts
    const row = this.#rowOf(did)
    if (!row) return 'unheld'
    const tip = this.commits.tipOf(did)
    if (tip && isOld(event, tip)) return 'old'
    const isFollowable = tip && row.state === 'active' && !(doubts.about(did) & DOUBT.identity)
    const isReady = isFollowable && key === row.key && tip.root !== null && coverage.believesKeyOf(did)
    if (isFollowable && !isReady && mayWait) return undefined
    if (isReady && proof && this.commits.apply(tip, proof, claims.operations)) return 'proven'
    doubts.raise(did, hasGone(row) ? DOUBT.status : DOUBT.repo)
    return isReady && !proof ? 'invalid' : 'gap'
  }
}

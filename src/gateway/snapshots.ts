import type { Coding } from '../compression/compress.ts'
import type { Jobs, Work } from '../concurrency/jobs.ts'
import { GatewayError, isAccountError, isBadData } from '../errors.ts'
import type { Log } from '../log.ts'
import { Vanished } from '../snapshot/body.ts'
import type { Store } from '../snapshot/store.ts'
import { boundedCache } from '../state/local.ts'
import { isAskedAsMirror, loopDetected } from '../upstream/loops.ts'
import type { Accounts } from './accounts.ts'
import type { Follower } from './follower.ts'
import type { CheckedCar } from './forwarder.ts'
import { nextStep, type Policy } from './freshness.ts'
import { heldOf, type Refresher, type Snapshot, snapshotOf } from './refresh.ts'

/** How long a failure answers for the PDS, so that clients' retries do not reach it. */
const BAD_DATA_MEMORY = 5000
const OUTAGE_MEMORY = 2000

/** Decides when a held snapshot may be served, and shares one refresh among all who need a newer one. */
export class Snapshots {
  readonly #policy: Policy
  readonly #store: Store
  readonly #accounts: Accounts
  readonly #refresher: Refresher
  readonly #log: Log
  readonly #follower: Follower | undefined
  readonly #jobs: Jobs<Snapshot>
  readonly #failures = boundedCache<'stale' | GatewayError>(2000)

  constructor(
    policy: Policy,
    store: Store,
    accounts: Accounts,
    refresher: Refresher,
    jobs: Jobs<Snapshot>,
    log: Log,
    follower?: Follower,
  ) {
    this.#policy = policy
    this.#store = store
    this.#accounts = accounts
    this.#refresher = refresher
    this.#log = log
    this.#jobs = jobs
    this.#follower = follower
  }

  /** The account's current snapshot. Unless `finished` is asked for, its body may still be growing. */
  async current(did: string, finished: boolean, hasWaited = false): Promise<Snapshot> {
    // Two gateways that are each other's mirror would otherwise each wait for the other's download.
    if (this.#refresher.borrowing.has(did) && isAskedAsMirror()) throw loopDetected()
    if (this.#follower) await this.#follower.settled(did)
    const known = await this.#accounts.known(did)
    const held = await this.#store.snapshot(did)
    const followed = this.#follower?.factsOf(held)
    const step = nextStep(
      { ...known, followed, now: Date.now(), held: heldOf(held), lately: this.#failures.get(did) },
      this.#policy,
    )
    if (step instanceof GatewayError) throw step
    if (held && (step === 'hit' || step === 'stale')) return snapshotOf(held, step)
    // A refresh that began before the repo's last event does not have it.
    const older = !hasWaited && (followed?.unfolded || followed?.doubted) ? this.#jobs.get(did) : undefined
    if (older) return older.finished.catch(() => undefined).then(() => this.current(did, finished, true))
    const job = this.#jobs.join(did, () => this.#refresh(did, held !== undefined || known.inactive))
    const early = finished ? undefined : await job.first()
    // While a download runs, another route may learn that its key is retired or its account inactive.
    return early && (early.body.length !== undefined || (await this.#accounts.allow(early.version)))
      ? early
      : job.finished
  }

  /** The diff from a rev, if the repo is followed and its journal reaches back that far. */
  async diffSince(did: string, since: string, coding: Coding): Promise<CheckedCar | undefined> {
    const follower = this.#follower
    if (!follower?.subscription.connected) return undefined
    await follower.settled(did)
    const held = await this.#store.peek(did)
    if (!held || !follower.journals.reachesBack(held.trailer, since)) return undefined
    const { version, result } = await this.current(did, true)
    return result === 'stale' ? undefined : follower.journals.diff(version, since, coding)
  }

  /** A bad end is remembered. If it says something of an account that we know, that may be no older than any other answer. */
  async *#refresh(did: string, isKnown: boolean): Work<Snapshot> {
    const asAnswer = Math.min(this.#policy.maxStaleness, OUTAGE_MEMORY)
    const remember = (outcome: 'stale' | GatewayError, ttl: number): unknown =>
      ttl > 0 && this.#failures.set(did, outcome, { ttl })
    try {
      const snapshot = yield* this.#refresher.refresh(did)
      if (!(await this.#accounts.allow(snapshot.version)))
        throw new Vanished(`${did} changed while it was fetched`)
      if (snapshot.result === 'stale') {
        this.#log.warn({ did }, 'the PDS does not vouch for the snapshot, which is served as stale')
        remember('stale', asAnswer)
      }
      return snapshot
    } catch (error) {
      if (!(error instanceof GatewayError)) throw error
      if (!isAccountError(error)) this.#log.warn({ did, error: error.code }, error.message)
      // An error that says when to try again answers for itself.
      if (error.retryAt !== undefined) throw error
      if (isBadData(error)) remember(error, BAD_DATA_MEMORY)
      else if (isAccountError(error) || isKnown) remember(error, asAnswer)
      else if (error.code.startsWith('Upstream')) remember(error, OUTAGE_MEMORY)
      throw error
    }
  }
}

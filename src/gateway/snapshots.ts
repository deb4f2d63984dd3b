import { Jobs, type Work } from '../concurrency/jobs.ts'
import type { Queue } from '../concurrency/queue.ts'
import { GatewayError, isAccountError, isBadData } from '../errors.ts'
import type { Log } from '../log.ts'
import { Vanished } from '../snapshot/body.ts'
import type { Store } from '../snapshot/store.ts'
import { boundedCache } from '../state/local.ts'
import type { Accounts } from './accounts.ts'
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
  readonly #jobs: Jobs<Snapshot>
  readonly #failures = boundedCache<'stale' | GatewayError>(2000)

  constructor(
    policy: Policy,
    store: Store,
    accounts: Accounts,
    refresher: Refresher,
    queue: Queue,
    log: Log,
  ) {
    this.#policy = policy
    this.#store = store
    this.#accounts = accounts
    this.#refresher = refresher
    this.#log = log
    this.#jobs = new Jobs(queue)
  }

  /** The account's current snapshot. Unless `finished` is asked for, its body may still be growing. */
  async current(did: string, finished: boolean): Promise<Snapshot> {
    const known = await this.#accounts.known(did)
    const held = await this.#store.snapshot(did)
    const step = nextStep(
      { ...known, now: Date.now(), held: heldOf(held), lately: this.#failures.get(did) },
      this.#policy,
    )
    if (step instanceof GatewayError) throw step
    if (held && (step === 'hit' || step === 'stale')) return snapshotOf(held, step)
    const job = this.#jobs.join(did, () => this.#refresh(did, held !== undefined || known.inactive))
    const early = finished ? undefined : await job.first()
    // While a download runs, another route may learn that its key is retired or its account inactive.
    return early && (early.body.length !== undefined || (await this.#accounts.allow(early.version)))
      ? early
      : job.finished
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

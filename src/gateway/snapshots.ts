import { Jobs, type Publish } from '../concurrency/jobs.ts'
import { GatewayError, hasCode, isAccountError, isBadData, isInactive } from '../errors.ts'
import { Vanished } from '../snapshot/body.ts'
import { boundedCache } from '../state/local.ts'
import { nextStep } from './freshness.ts'
import type { Parts } from './parts.ts'
import { heldOf, Refresh, type Snapshot, snapshotOf } from './refresh.ts'

/** How long a failure answers for the PDS, so that clients' retries do not reach it. */
const BAD_DATA_MEMORY = 5000
const OUTAGE_MEMORY = 2000

/** Decides when a held snapshot may be served, and shares one refresh among all who need a newer one. */
export class Snapshots {
  readonly #parts: Parts
  readonly #jobs = new Jobs<Snapshot>()
  readonly #failures = boundedCache<'stale' | GatewayError>(10_000)

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The account's current snapshot. Unless `finished` is asked for, its body may still be growing. */
  async current(did: string, finished: boolean): Promise<Snapshot> {
    const { store, config, queue, accounts } = this.#parts
    const known = await accounts.known(did)
    const held = await store.snapshot(did)
    const step = nextStep(
      { ...known, now: Date.now(), held: heldOf(held), lately: this.#failures.get(did) },
      config,
    )
    if (step instanceof GatewayError) throw step
    if (held && (step === 'hit' || step === 'stale')) return snapshotOf(held, step)
    const job =
      this.#jobs.get(did) ??
      this.#jobs.start(did, (publish) => queue.admit(() => this.#refresh(did, publish)))
    const early = finished ? undefined : await job.first()
    // While a download runs, another route may learn that its key is retired or its account inactive.
    return early && (early.body.length !== undefined || (await accounts.allow(early.version)))
      ? early
      : job.finished
  }

  async #refresh(did: string, publish: Publish<Snapshot>): Promise<Snapshot> {
    const { store, accounts, log } = this.#parts
    const held = await store.snapshot(did)
    const refresh = new Refresh(this.#parts, did, held, publish)
    try {
      const snapshot = await refresh.run()
      if (!(await accounts.allow(snapshot.version))) throw new Vanished(`${did} changed while it was fetched`)
      if (snapshot.result === 'stale') {
        log.warn({ did }, 'the PDS does not vouch for the snapshot, which is served as stale')
        this.#remember(did, 'stale', true)
      }
      return snapshot
    } catch (error) {
      if (!(error instanceof GatewayError)) throw error
      if (isAccountError(error)) await accounts.drop(did, isInactive(error) || refresh.deniedByStatus)
      else log.warn({ did, error: error.code }, error.message)
      // A paused host answers for itself, and a passing fault that could not be retried here is left to the client.
      if (error.retryAt === undefined && !(error.passing && refresh.followed)) {
        this.#remember(
          did,
          error,
          isAccountError(error) ||
            (!isBadData(error) && (held !== undefined || (await accounts.known(did)).inactive)),
        )
      }
      throw error
    }
  }

  /** Saying "inactive" or serving a stale snapshot is itself an answer, and may be no older than any other. */
  #remember(did: string, outcome: 'stale' | GatewayError, isAnswer: boolean): void {
    let ttl = isBadData(outcome)
      ? BAD_DATA_MEMORY
      : hasCode(outcome, 'UpstreamFailure', 'UpstreamTimeout')
        ? OUTAGE_MEMORY
        : 0
    if (isAnswer) ttl = Math.min(this.#parts.config.maxStaleness, OUTAGE_MEMORY)
    if (ttl > 0) this.#failures.set(did, outcome, { ttl })
  }
}

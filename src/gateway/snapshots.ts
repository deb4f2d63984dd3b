import { GatewayError, isAccountError, isBadData, isOutage } from '../errors.ts'
import { withIdentity } from '../identity/session.ts'
import { Jobs, type Publish } from '../snapshot/jobs.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import { boundedCache } from '../state/local.ts'
import type { Parts } from './parts.ts'
import { Refresh, type Snapshot, snapshotOf } from './refresh.ts'

/** How long a failure answers for the PDS, so that clients' retries do not reach it. */
const BAD_DATA_MEMORY = 5000
const OUTAGE_MEMORY = 2000

/** Decides when a held snapshot may be served, and shares one refresh among all who need a newer one. */
export class Snapshots {
  readonly #parts: Parts
  readonly #jobs = new Jobs<Snapshot>()
  readonly #failures = boundedCache<GatewayError>(10_000)

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The account's current snapshot. Unless `finished` is asked for, its body may still be growing. */
  async current(did: string, finished: boolean): Promise<Snapshot> {
    const { store, config, queue } = this.#parts
    const held = await store.snapshot(did)
    if (held && ageOf(held) < config.maxStaleness) return snapshotOf(held, 'hit')
    try {
      const failure = this.#failures.get(did)
      if (failure) throw failure
      const job =
        this.#jobs.get(did) ??
        this.#jobs.start(did, (publish) => queue.admit(() => this.#refresh(did, publish)))
      return await (finished ? job.finished : job.first())
    } catch (error) {
      const stale = isOutage(error) && config.staleIfError > 0 ? await store.snapshot(did) : undefined
      if (!stale || ageOf(stale) > config.maxStaleness + config.staleIfError) throw error
      return snapshotOf(stale, 'stale')
    }
  }

  async #refresh(did: string, publish: Publish<Snapshot>): Promise<Snapshot> {
    const { store, identities, log, config } = this.#parts
    const held = await store.snapshot(did)
    // Another job may have finished while the request that started this one was reading the disk.
    if (held && ageOf(held) < config.maxStaleness) return snapshotOf(held, 'hit')
    const refresh = new Refresh(this.#parts, held, publish)
    try {
      return await withIdentity(identities, did, (session) => refresh.run(session))
    } catch (error) {
      if (isAccountError(error)) await store.purge(did)
      else if (error instanceof GatewayError) log.warn({ did, error: error.code }, error.message)
      // A passing fault that could not be retried here is left to the client's own retry.
      if (error instanceof GatewayError && !(error.passing && refresh.followed))
        this.#remember(did, error, held)
      throw error
    }
  }

  #remember(did: string, error: GatewayError, held: StoredFile | undefined): void {
    const { maxStaleness } = this.#parts.config
    // Saying "inactive" or serving a stale snapshot is itself an answer, and may be no older than any other.
    const isAnswer = isAccountError(error) || (isOutage(error) && held !== undefined)
    let ttl = isBadData(error) ? BAD_DATA_MEMORY : isOutage(error) ? OUTAGE_MEMORY : 0
    if (isAnswer) ttl = Math.min(maxStaleness, OUTAGE_MEMORY)
    // A paused host answers for itself.
    if (ttl > 0 && error.retryAt === undefined) this.#failures.set(did, error, { ttl })
  }
}

/** A time from the future means that the clock was set back, and then the age is unknown. */
function ageOf({ checkedAt }: StoredFile): number {
  const age = Date.now() - checkedAt
  return age < -1000 ? Infinity : Math.max(age, 0)
}

import { systemClock } from '../runtime/clock.ts'
import type { Coding } from '../runtime/compression/compress.ts'
import type { Agenda } from '../runtime/concurrency/agenda.ts'
import { Jobs } from '../runtime/concurrency/jobs.ts'
import type { Queue, Requester } from '../runtime/concurrency/queue.ts'
import { GatewayError, isAccountError, isBadData } from '../runtime/errors.ts'
import type { Log } from '../runtime/log.ts'
import { Vanished } from '../store/cache/body.ts'
import type { Entry } from '../store/followed/entry.ts'
import { boundedCache } from '../net/state/local.ts'
import { isAskedAsMirror, loopDetected } from '../net/upstream/loops.ts'
import type { CheckedCar } from './checked-car.ts'
import { isBelowFloor } from './following/keeper.ts'
import { nextStep } from './freshness.ts'
import { Refresh, type RefreshParts } from './refresh.ts'
import { type Snapshot, snapshotOf, type SnapshotSource } from './snapshot.ts'

/** How long a failure is cached, so that clients' retries do not reach the PDS. */
const BAD_DATA_MEMORY = 5000
const OUTAGE_MEMORY = 2000
const MAX_LOOKS = 3

/** Decides when a held snapshot may be served, and shares one refresh among all who need a newer one. */
export class Snapshots implements SnapshotSource {
  readonly #parts: RefreshParts
  readonly #agenda: Agenda
  readonly #log: Log
  readonly #refreshes: Jobs<Snapshot>
  readonly #failures = boundedCache<'stale' | GatewayError>(2000)

  constructor(parts: RefreshParts, queue: Queue, agenda: Agenda, log: Log) {
    this.#parts = parts
    this.#agenda = agenda
    this.#log = log
    this.#refreshes = new Jobs(queue, agenda)
  }

  /** A delete that is proven while the answer is being fetched has it fetched again. One that keeps deleting is not waited for. */
  async current(did: string, finished: boolean, requester: Requester): Promise<Snapshot> {
    const { accounts } = this.#parts
    for (let look = 1; ; look++) {
      const { snapshot, entryBefore } = await this.#look(did, finished, requester)
      const { version } = snapshot
      accounts.requireAbove(entryBefore, version)
      if (look === MAX_LOOKS || !isBelowFloor(accounts.entryOf(did), version)) return snapshot
      // The commit waits for the download that this request is following.
      finished = true
    }
  }

  /** `entryBefore` is what was known of the account once the events before the request had been applied. */
  async #look(
    did: string,
    finished: boolean,
    requester: Requester,
  ): Promise<{ snapshot: Snapshot; entryBefore: Entry | undefined }> {
    const { accounts, downloader, policy } = this.#parts
    // Two gateways that are each other's mirror would otherwise each wait for the other's download.
    if (downloader.isFetchingFromMirror(did) && isAskedAsMirror()) throw loopDetected()
    // An indexer that has seen a commit expects it in the next answer, and a refresh that began earlier may lack it.
    if (policy.publicUrl !== undefined && policy.maxStaleness === 0)
      await this.#refreshes.get(did)?.addRequester(requester).finished
    const pendingEvents = this.#caughtUp(did)
    const growing = pendingEvents && !finished ? await this.#growingBefore(pendingEvents, did) : undefined
    if (growing) return { snapshot: growing, entryBefore: undefined }
    await pendingEvents
    const entryBefore = accounts.entryOf(did)
    return { snapshot: await this.#find(did, finished, requester), entryBefore }
  }

  /** Resolves once the account's events and drops have had their effect. Undefined if they have already. */
  #caughtUp(did: string): Promise<void> | undefined {
    return this.#parts.followed?.caughtUp(did) ?? this.#agenda.caughtUp(did)
  }

  async #find(did: string, finished: boolean, requester: Requester): Promise<Snapshot> {
    const { accounts, policy, store } = this.#parts
    const known = await accounts.known(did)
    let stored = await store.snapshot(did)
    if (stored && accounts.isFromBlockedHost(stored.trailer))
      stored = await accounts.drop(did).then(() => undefined)
    const followed = stored && this.#parts.followed?.factsOf(stored)
    const recentFailure = this.#failures.get(did)
    const step = nextStep({ ...known, stored, followed, recentFailure, now: systemClock.wall() }, policy)
    if (step.do === 'fail') throw step.error
    if (step.do === 'serve') return snapshotOf(step.held, step.as)

    const isKnown = stored !== undefined || known.inactive
    const job = this.#refreshes.join(did, (publish, ticket) =>
      this.#refresh(did, isKnown, new Refresh(this.#parts, did, publish, ticket)),
    )
    job.addRequester(requester)
    if (finished) return job.finished
    const early = await job.first()
    // While a download runs, another route may learn that its key is retired or its account inactive.
    return early.body.length !== undefined || (await accounts.allows(early.version)) ? early : job.finished
  }

  async diffSince(
    did: string,
    since: string,
    coding: Coding,
    requester: Requester,
  ): Promise<CheckedCar | undefined> {
    const { followed, store } = this.#parts
    if (!followed?.isConnected) return undefined
    return store.pinned(did, async () => {
      await this.#caughtUp(did)
      const held = await store.peek(did)
      if (!held || !followed.reachesBack(held.trailer, since)) return undefined
      try {
        const { version, result } = await this.current(did, true, requester)
        return result === 'stale' ? undefined : await followed.diff(version, since, coding)
      } catch (error) {
        if (error instanceof Vanished) return undefined
        throw error
      }
    })
  }

  /** Events wait behind a download, which may take many minutes. A request that could follow it does not. */
  async #growingBefore(pendingEvents: Promise<void>, did: string): Promise<Snapshot | undefined> {
    const { accounts } = this.#parts
    const first = this.#refreshes
      .get(did)
      ?.first()
      .catch(() => undefined)
    const early = await Promise.race([pendingEvents, first])
    if (!early || early.body.length !== undefined) return undefined
    const isUnderKey = await accounts.isUnderCurrentKey(early.version).catch(() => false)
    return isUnderKey && (await accounts.allows(early.version)) ? early : undefined
  }

  /** Caches a failure briefly. One about a known account is cached no longer than `--max-staleness`. */
  async #refresh(did: string, isKnown: boolean, refresh: Refresh): Promise<Snapshot> {
    const { accounts, policy } = this.#parts
    const knownTtl = Math.min(policy.maxStaleness, OUTAGE_MEMORY)
    const remember = (outcome: 'stale' | GatewayError, ttl: number): unknown =>
      ttl > 0 && this.#failures.set(did, outcome, { ttl })
    try {
      const snapshot = await refresh.run()
      if (!(await accounts.allows(snapshot.version)))
        throw new Vanished(`${did} changed while it was fetched`)
      if (snapshot.result === 'stale') {
        this.#log.warn({ did }, 'the PDS has not confirmed the snapshot, which is served as stale')
        remember('stale', knownTtl)
      }
      return snapshot
    } catch (error) {
      await accounts.enforce(did)
      if (!(error instanceof GatewayError)) throw error
      if (!isAccountError(error)) this.#log.warn({ did, error: error.code }, error.message)
      // An error with a retry time is not cached: the host's pause, or the full queue, repeats it.
      if (error.retryAt !== undefined) throw error
      if (isBadData(error)) remember(error, BAD_DATA_MEMORY)
      else if (isAccountError(error) || isKnown) remember(error, knownTtl)
      else if (error.code.startsWith('Upstream')) remember(error, OUTAGE_MEMORY)
      throw error
    }
  }
}

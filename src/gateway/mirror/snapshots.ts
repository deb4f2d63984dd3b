// A mirror's answers for one account. Whatever it cannot answer from its own copy goes the way of any gateway's request.
import { type Account, ASK, isInHand } from '../../engine/machine/account.ts'
import type { Moderation } from '../../engine/moderation/moderation.ts'
import { hostOf } from '../../format/account/did-document.ts'
import { hasGone } from '../../format/account/status.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { inactiveError, type LatestCommit, type RepoStatus } from '../../net/upstream/xrpc.ts'
import { sleep, systemClock, timeout } from '../../runtime/clock.ts'
import type { Coding } from '../../runtime/compression/compress.ts'
import type { Requester } from '../../runtime/concurrency/queue.ts'
import type { Config } from '../../runtime/config/settings.ts'
import { boundedCache } from '../../net/state/local.ts'
import { Vanished } from '../../store/cache/body.ts'
import { Draft } from '../../store/cache/draft.ts'
import type { Entry } from '../../store/followed/entry.ts'
import { DatabaseError } from '../../store/sqlite.ts'
import type { CheckedCar } from '../checked-car.ts'
import type { Converter } from '../converter.ts'
import type { Following } from '../following/following.ts'
import { answerSince } from '../following/journal.ts'
import type { CacheResult, Snapshot, SnapshotSource } from '../snapshot.ts'
import type { Variants } from '../variants.ts'
import type { MirrorRepos } from './repos.ts'
import type { Room } from './room.ts'
import type { Standing } from './standing.ts'

/** How long a request waits before it takes a stale copy: for a look-up, for a visit, and for one that failed last time. */
const PATIENCE = { lookUp: 2000, visit: 5000, failing: 1000 }
/** An account that is failing is visited no more often than this, however often it is asked for. */
const FAILING_SPACING = 2000
/** A copy can be overtaken by a delete while its journal is applied. */
const MAX_LOOKS = 3

export interface MirrorSnapshotsParts {
  config: Config
  following: Following
  repos: MirrorRepos
  standing: Standing
  room: Room
  moderation: Moderation
  converter: Converter
  variants: Variants
  /** The cache's own, for an account that the mirror lacks. */
  fallback: SnapshotSource
}

function isAtRest(account: Account): boolean {
  return !isInHand(account)
}

/** Whether all that it waits for is the directory, after which it will need no visit. */
function awaitsLookUp(account: Account): boolean {
  const { waiting, asks, state, error } = account
  return state.is !== 'visiting' && error === undefined && (waiting.length > 0 || asks === ASK.handle)
}

export class MirrorSnapshots implements SnapshotSource {
  readonly #parts: MirrorSnapshotsParts
  readonly #recentFailures = boundedCache<string>(2000)

  constructor(parts: MirrorSnapshotsParts) {
    this.#parts = parts
  }

  async current(did: string, finished: boolean, requester: Requester): Promise<Snapshot> {
    const own = await this.#despiteDamage(() => this.#own(did))
    if (own) return own
    const { fallback, following } = this.#parts
    const era = following.run?.sweeps.era
    const snapshot = await fallback.current(did, finished, requester)
    this.#takeOver(snapshot, era)
    return snapshot
  }

  /** Past its journal's reach it gives the whole repo, as a host may. Only a rev that it has yet to see goes to the PDS. */
  async diffSince(did: string, since: string, coding: Coding): Promise<CheckedCar | undefined> {
    const { following, converter, variants } = this.#parts
    const snapshot = await this.#despiteDamage(() => this.#own(did))
    if (!snapshot || snapshot.result === 'stale' || compareRevs(since, snapshot.version.rev) > 0)
      return undefined
    const { version } = snapshot
    try {
      const diff = await answerSince({ store: following.store, converter }, version, since, coding)
      if (diff) return diff
      const body = await variants.get(
        snapshot,
        { view: { kind: 'archive', format: 'car', collections: [] }, coding },
        true,
      )
      return { content: await body.read(), length: body.length ?? 0, rev: version.rev, fromJournal: true }
    } catch (error) {
      if (error instanceof Vanished) return undefined
      throw error
    }
  }

  /** Undefined if only the PDS can say. */
  async statusOf(did: string): Promise<(RepoStatus & Partial<LatestCommit>) | undefined> {
    const { standing, moderation } = this.#parts
    await moderation.recheck(did)
    const entry = await this.#despiteDamage(() => this.#caughtUp(did))
    if (!entry) return undefined
    const status = standing.inactiveStatusOf(entry)
    if (!standing.isFresh(entry, systemClock.now())) return undefined
    if (status !== undefined) return { did, active: false, status }
    return standing.hasServableCopy(entry)
      ? { did, active: true, cid: entry.tip?.cid, rev: entry.tip?.rev }
      : undefined
  }

  /** Undefined if the mirror has nothing that it may serve. Throws if the account is inactive. */
  async #own(did: string): Promise<Snapshot | undefined> {
    const { following, repos, standing, moderation, config } = this.#parts
    const askedAt = systemClock.now()
    let entry = await this.#caughtUp(did)
    const identity = { did, pds: entry?.row.pds ?? undefined }
    if (moderation.statusOf(identity) !== undefined) await moderation.require(identity)
    if (!entry || !(entry.copy || hasGone(entry.row))) return undefined
    let result: CacheResult = 'hit'
    if (!standing.isFresh(entry, askedAt)) {
      const before = entry.tip?.cid
      entry = await this.#afterVisit(did, askedAt)
      result =
        !entry || !standing.isFresh(entry, askedAt)
          ? 'stale'
          : entry.tip?.cid === before
            ? 'revalidated'
            : 'patched'
    }
    for (let look = 1; entry; look++) {
      const status = standing.inactiveStatusOf(entry)
      if (status !== undefined) throw inactiveError({ did, status })
      const checkedAt = result === 'stale' ? standing.confirmedAt(entry) : systemClock.wall()
      const isTooOld =
        result === 'stale' && systemClock.wall() - checkedAt >= config.maxStaleness + config.staleIfError
      if (isTooOld || !standing.hasServableCopy(entry)) return undefined
      const atOnce = repos.openAtOnce(entry)
      const held = atOnce ?? (await repos.open(did, true))
      if (!held) return undefined
      const source =
        result === 'patched' ? 'diff' : held.version.commit === entry.copy?.cid ? 'cache' : 'journal'
      entry = following.store.get(did)
      if (!entry || standing.inactiveStatusOf(entry) !== undefined) continue
      // An account that deletes faster than its journal is applied still gets an answer, as of a moment after the request.
      if (standing.isServable(entry, held.version) || look >= MAX_LOOKS)
        return { ...held, result, source, checkedAt }
    }
    return undefined
  }

  /** The entry, once the events that have arrived for it have had their effect. */
  async #caughtUp(did: string): Promise<Entry | undefined> {
    const { following } = this.#parts
    await following.run?.stream.caughtUp(did)
    await following.settled(
      did,
      (account) => !awaitsLookUp(account),
      () => timeout(PATIENCE.lookUp),
    )
    return following.store.get(did)
  }

  /** Has the PDS asked now. A visit that was already under way may be too old, and then there is another. */
  async #afterVisit(did: string, askedAt: number): Promise<Entry | undefined> {
    const { following, standing } = this.#parts
    const { store, run } = following
    const account = run?.engine.account(did)
    const isFailing = account?.error !== undefined
    const isHopeless = store.isFailing || store.isOverloaded || (isFailing && this.#recentFailures.has(did))
    if (!run || !account || isHopeless || run.engine.pausedHosts.includes(hostOf(account.identity)))
      return store.get(did)
    const patience = timeout(isFailing ? PATIENCE.failing : PATIENCE.visit)
    for (
      let visits = isAtRest(account) ? 1 : 2;
      visits > 0 && !patience.aborted && run === following.run;
      visits--
    ) {
      run.engine.demand(did)
      await run.engine.until(did, isAtRest, patience)
      const entry = store.get(did)
      if (entry?.row.error) this.#recentFailures.set(did, did, { ttl: FAILING_SPACING })
      if (!entry || entry.row.error || standing.isFresh(entry, askedAt)) break
    }
    await store.saved()
    return store.get(did)
  }

  /** Has the engine take in what a request has just brought into the cache. If the PDS has confirmed that, it costs no call. */
  #takeOver({ version: { did, rev }, body, result }: Snapshot, era: number | undefined): void {
    const { following, room } = this.#parts
    const { run, store } = following
    if (!run || store.get(did)?.copy || (room.isFull && !store.get(did))) return
    const confirmed = result === 'hit' || result === 'stale' ? {} : { rev, fromHost: { era } }
    const stored = body instanceof Draft ? body.finalLength : Promise.resolve()
    const want = (): Promise<unknown> | undefined =>
      run === following.run ? run.tasks.start(run.engine.want(did, confirmed)) : undefined
    void stored.then(want)
  }

  /** A small store is soon rebuilt, so a request that has met damage waits a moment for that. */
  async #despiteDamage<T>(read: () => Promise<T>): Promise<T> {
    const { following } = this.#parts
    try {
      return await read()
    } catch (error) {
      if (!(error instanceof DatabaseError)) throw error
      for (
        const deadline = systemClock.now() + PATIENCE.visit;
        !following.run && systemClock.now() < deadline;
      )
        await sleep(20)
      return read()
    }
  }
}

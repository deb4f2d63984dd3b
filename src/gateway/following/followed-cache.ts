// `serve --follow`: the engine over the cache. An account that it makes due is in doubt, and its next request asks the PDS.
import { setImmediate } from 'node:timers/promises'
import { DirectoryReader } from '../../engine/directory.ts'
import { Engine } from '../../engine/engine.ts'
import { Relays } from '../../engine/feeds/relays.ts'
import { ASK } from '../../engine/machine/account.ts'
import type { VisitResult } from '../../engine/machine/messages.ts'
import type { Moderation } from '../../engine/moderation/moderation.ts'
import { Shard } from '../../engine/shard.ts'
import { Sweeps } from '../../engine/sweeps.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import type { Fields } from '../../net/firehose/frame.ts'
import type { Announcement } from '../../net/identity/directory-stream.ts'
import type { IdentityResolver } from '../../net/identity/resolver.ts'
import type { HttpClient } from '../../net/upstream/client.ts'
import type { Coding } from '../../runtime/compression/compress.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import type { Config } from '../../runtime/config/settings.ts'
import type { Log } from '../../runtime/log.ts'
import type { MemoryPlan } from '../../runtime/memory/plan.ts'
import type { Pool } from '../../runtime/workers/pool.ts'
import type { Version } from '../../store/cache/body.ts'
import type { StoredFile } from '../../store/cache/stored-file.ts'
import type { Accounts } from '../accounts.ts'
import type { CheckedCar } from '../checked-car.ts'
import type { Followed } from '../freshness.ts'
import { CacheKeeper, type CacheKeeperParts } from './cache-keeper.ts'
import { CacheNetwork } from './cache-network.ts'
import type { EngineRun } from './following.ts'
import { answerSince, diffIn } from './journal.ts'
import { Upkeep } from './upkeep.ts'

/** How many idle accounts the engine keeps in memory. */
const LOADED_ACCOUNTS = 256
/** The rows of evicted repos are looked for this often, and after so many rows the clients get the event loop. */
const PRUNE = { every: 3_600_000, batch: 64 }

export interface FollowedCacheParts extends CacheKeeperParts {
  config: Config
  plan: MemoryPlan
  client: HttpClient
  identities: IdentityResolver
  accounts: Accounts
  moderation: Moderation
  pool: Pool
  log: Log
}

/** Ends a visit. It is given the identity that the PDS was asked under, and the version that the PDS has confirmed, if any. */
export type EndVisit = (identity: Identity | undefined, confirmed: Version | undefined) => Promise<void>

export class FollowedCache {
  directory: DirectoryReader | undefined
  readonly #parts: FollowedCacheParts
  readonly #keeper: CacheKeeper

  constructor(parts: FollowedCacheParts) {
    const { following, accounts, cache } = parts
    this.#parts = parts
    this.#keeper = new CacheKeeper(parts)
    cache.neighbour = { bytes: () => following.store.totals.journalBytes, holds: () => false }
    accounts.onDropped = (did) => following.run?.engine.forget(did)
    following.start((tasks) => this.#begin(tasks))
  }

  get isConnected(): boolean {
    return this.#parts.following.run?.stream.isConnected ?? false
  }

  /**
   * Resolves once each of the account's events that has arrived has had its effect, and any refresh that began before one of
   * them has ended. Undefined if that is so now.
   */
  caughtUp(did: string): Promise<void> | undefined {
    const { following, agenda } = this.#parts
    const settled = (): Promise<void> | undefined =>
      following.settled(did, (account) => account.waiting.length === 0)
    const pending = following.run?.stream.caughtUp(did)?.then(settled) ?? settled()
    return pending ? pending.then(() => agenda.caughtUp(did)) : agenda.caughtUp(did)
  }

  factsOf({ trailer }: StoredFile): Followed | undefined {
    const { following } = this.#parts
    const entry = following.store.get(trailer.did)
    if (!entry) return undefined
    const { row, tip } = entry
    const isAtTip = tip?.cid === trailer.commit
    const unfolded = this.#keeper.unfolded(trailer) !== undefined
    return {
      unfolded,
      // Known commits that cannot be applied, as after an eviction, have to come from the PDS.
      doubted: (row.asks & ~ASK.check) !== 0 || (!isAtTip && !unfolded),
      unbroken: row.asks === 0 && following.isUnbrokenSince(row.era),
    }
  }

  /** Whether the account is proven to have signed a later rev, which is not in the journal. */
  isKnownBehind({ did, rev, signingKey }: Version): boolean {
    const row = this.#parts.following.run?.engine.account(did)
    return row?.identity.signingKey === signingKey && compareRevs(rev, row.signedRev) < 0
  }

  /** The caller holds the repo's lock. Undefined if the journal could not be applied, and the repo is now in doubt. */
  fold(held: StoredFile): Promise<StoredFile | undefined> {
    return this.#keeper.fold(held)
  }

  /** For a refresh that is about to ask the PDS. The account's commits wait until it has ended. */
  attend(did: string): EndVisit {
    const { following, accounts } = this.#parts
    const { run } = following
    const end = run?.engine.attend(did)
    return async (identity, confirmed) => {
      const held = await accounts.held(did).catch(() => undefined)
      const error = new Error('its PDS has not confirmed the snapshot')
      const result: VisitResult = confirmed
        ? { is: 'updated', outcome: 'unchanged', rev: confirmed.rev, isStatusChecked: true }
        : { is: 'failed', error, message: error.message, isUnknown: false }
      if (!run || run !== following.run) return
      run.tasks.guard(() => {
        this.#keeper.goOnFrom(did, held)
        end?.(result, identity)
        if (!held) run.engine.forget(did)
      })
    }
  }

  /** Whether a diff from the rev could be made here, once the journal is applied. */
  reachesBack({ did, commit, rev }: Version, since: string): boolean {
    const { store } = this.#parts.following
    const entry = store.get(did)
    return entry !== undefined && diffIn(store, entry, since, entry.tip ?? { cid: commit, rev }) !== undefined
  }

  diff(held: Version, since: string, coding: Coding): Promise<CheckedCar | undefined> {
    return answerSince({ store: this.#keeper.store, converter: this.#parts.converter }, held, since, coding)
  }

  #begin(tasks: Tasks): EngineRun {
    const { config, plan, client, identities, accounts, moderation, following, cache, pool, log } =
      this.#parts
    const keeper = this.#keeper
    // A sweep has nothing to do here. An account that was checked in an earlier era is asked about at its next request.
    const sweeps = new Sweeps(keeper.notes, tasks, undefined, Infinity)
    const engine = new Engine({
      keeper,
      network: new CacheNetwork(accounts, pool),
      tasks,
      places: 1,
      tellsHandles: false,
      stream: sweeps,
      owns: () => true,
      report: () => undefined,
      cacheSize: LOADED_ACCOUNTS,
      memory: plan.follower,
      outcomes: following.outcomes,
    })
    const upkeep = new Upkeep(keeper, tasks, config.cacheSize, log)
    const relays = new Relays({
      urls: [String(config.relayUrl)],
      client,
      keeper,
      tasks,
      sweeps,
      events: {
        engine,
        shard: new Shard(),
        joining: { all: false, using: [] },
        moderation,
        clock: tasks.clock,
        screen: (type, did, body) => this.#screen(type, did, body),
      },
      isHeldBack: () => upkeep.isSwamped,
      warn: following.warn,
    })
    const options = {
      entries: plan.stateEntries,
      onOperation: (operation: Announcement) => this.#revoke(operation),
    }
    const readsDirectory = config.plcStream && identities.usesDirectory
    this.directory = readsDirectory
      ? new DirectoryReader({ config, client, identities }, keeper.notes, tasks, options)
      : undefined
    const follow = async (): Promise<void> => {
      // Until the folder has been scanned, any repo may be held.
      await unlessAborted(Promise.all([cache.allListed(), this.directory?.feed(engine)]), tasks.signal)
      await relays.connect()
      await Promise.all([sweeps.run(() => Promise.resolve(true)), relays.watch(() => cache.makeRoom())])
    }
    for (const task of [follow(), upkeep.run(), this.#prune(engine, tasks)]) void tasks.start(task)
    return { engine, stream: relays.streams[0], sweeps, tasks }
  }

  /** No event is trusted: at worst one costs a call to a PDS. */
  #screen(type: string, did: string, body: Fields): 'join' | 'skip' {
    const { accounts, agenda, following } = this.#parts
    if (type === '#identity') void accounts.forget(did)
    if (!this.#mayHold(did)) return 'skip'
    // A refresh that is under way may lack this event, so later requests wait for its end and do not join it.
    if (agenda.isBusy(did)) void agenda.reportOnce(did, 'event', () => undefined)
    const active = type === '#account' ? body.get('active') : undefined
    if (active === false) accounts.drop(did).catch(() => undefined)
    if (active === true) {
      if (following.run?.stream.isLive) accounts.postponeStatusCall(did)
      // It may have been given another repo while it was inactive, and no event tells of that.
      following.run?.engine.hint(did, { about: 'repo' })
    }
    return 'join'
  }

  #mayHold(did: string): boolean {
    return this.#parts.agenda.isBusy(did) || this.#parts.cache.holds(did)
  }

  async #revoke({ did, signingKey, earlierKeys }: Announcement): Promise<void> {
    const { identities, accounts, cache } = this.#parts
    // The resolver is about to forget what it knows.
    const [known, held] = await Promise.all([
      identities.peek(did),
      cache.holds(did) ? accounts.held(did).catch(() => undefined) : undefined,
    ])
    for (const each of [held, known]) if (each) earlierKeys.add(each.signingKey)
    if (held) await accounts.revokeIfKeyChanged({ did, signingKey }).catch(() => undefined)
  }

  async #prune(engine: Engine, tasks: Tasks): Promise<never> {
    for (let rows = 0; ;) {
      await tasks.sleep(PRUNE.every)
      for (const { did } of this.#keeper.rows.all()) {
        if (!this.#mayHold(did)) engine.forget(did)
        if (++rows % PRUNE.batch === 0) await setImmediate()
        tasks.signal.throwIfAborted()
      }
    }
  }
}

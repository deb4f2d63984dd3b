// `serve --all`: puts a mirror's parts together.
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import type { DatabaseSync } from 'node:sqlite'
import { Fetcher, type Workers } from '../../engine/client/fetcher.ts'
import type { Moderation } from '../../engine/moderation/moderation.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { quote } from '../../format/bytes/text.ts'
import type { IdentityOverrides } from '../../net/identity/resolver.ts'
import type { SharedState } from '../../net/state/local.ts'
import type { HttpClient } from '../../net/upstream/client.ts'
import { FOLLOWING } from '../../net/upstream/patience.ts'
import { type Cancel, every } from '../../runtime/clock.ts'
import type { Config } from '../../runtime/config/settings.ts'
import { overloaded } from '../../runtime/errors.ts'
import type { Log } from '../../runtime/log.ts'
import type { Admission } from '../../runtime/memory/admission.ts'
import type { MemoryPlan } from '../../runtime/memory/plan.ts'
import type { Pool } from '../../runtime/workers/pool.ts'
import type { Store } from '../../store/cache/store.ts'
import { FollowedStore } from '../../store/followed/store.ts'
import { takeLock } from '../../store/sqlite.ts'
import type { Accounts } from '../accounts.ts'
import type { Converter } from '../converter.ts'
import { Following } from '../following/following.ts'
import type { SnapshotSource } from '../snapshot.ts'
import type { Variants } from '../variants.ts'
import { beginFilling, type MirrorRun } from './filling.ts'
import { Gates } from './gate.ts'
import { MirrorLists } from './lists.ts'
import { MirrorRepos } from './repos.ts'
import { Room } from './room.ts'
import { MirrorSnapshots } from './snapshots.ts'
import { Standing } from './standing.ts'
import { type MirrorStatus, Progress } from './status.ts'
import { Tar, type TarParts, type TarRequest } from './tar.ts'

const TICK = 250
/** Each takes a share of the event loop and of the disk for as long as it lasts. */
const MAX_TARS = 4

/** A mirror's folder, with its store open. */
export interface OpenStore {
  following: Following<MirrorRun>
  folder: string
  lock: DatabaseSync
}

export interface MirrorParts extends OpenStore {
  config: Config
  plan: MemoryPlan
  overrides: IdentityOverrides
  state: SharedState
  client: HttpClient
  pool: Pool
  admission: Admission
  cache: Store
  accounts: Accounts
  moderation: Moderation
  converter: Converter
  variants: Variants
  fallback: SnapshotSource
  log: Log
}

/** Throws if another mirror has it, or it cannot be used. */
export async function openMirrorStore(cacheDir: string, log: Log): Promise<OpenStore> {
  const folder = join(cacheDir, 'mirror')
  mkdirSync(folder, { recursive: true })
  const lock = takeLock(join(folder, 'lock'))
  if (!lock) throw new Error(`another mirror is running in ${quote(cacheDir)}`)
  const following = new Following<MirrorRun>(
    new FollowedStore({ path: join(folder, 'mirror.sqlite'), hasCopies: true }, log),
    log,
  )
  await following.open().catch(async (error: unknown) => {
    await following.close()
    lock.close()
    throw error
  })
  return { following, folder, lock }
}

export class Mirror {
  readonly snapshots: MirrorSnapshots
  readonly lists: MirrorLists
  readonly progress: Progress
  readonly #parts: MirrorParts
  readonly #fetcher: Fetcher
  readonly #tarParts: TarParts
  readonly #stopTicking: Cancel
  #tars = 0

  constructor(parts: MirrorParts) {
    const { config, plan, following, cache, pool, admission, moderation, accounts, log } = parts
    const { store } = following
    this.#parts = parts
    const gates = new Gates({ admission, temporaryDirectory: cache.temporaryDirectory, width: plan.workers })
    const repos = new MirrorRepos({
      config,
      following,
      cache,
      pool,
      gates,
      folder: join(parts.folder, 'repos'),
    })
    const room = new Room(store, config.cacheSize, log)
    const standing = new Standing(config, following, moderation)
    const workers: Workers = {
      start: (task, input) => pool.start(task, input, gates.for(task, false)),
      read: (...task) => pool.read(...task),
    }
    // Filling leaves half of each host's calls to the clients.
    const limits = { ...config, upstreamConcurrency: Math.ceil(config.upstreamConcurrency / 2) }
    const shared = { client: parts.client, pool: workers }
    const fetcher = (this.#fetcher = new Fetcher(limits, {
      ...parts.overrides,
      state: parts.state,
      temper: FOLLOWING,
      shared,
    }))
    this.snapshots = new MirrorSnapshots({ ...parts, repos, standing, room })
    this.lists = new MirrorLists(store, standing)
    this.progress = new Progress(following, room, standing, log)
    this.#tarParts = { ...parts, repos, standing }

    cache.neighbour = {
      bytes: () => room.bytes,
      holds: ({ did, commit }) => store.get(did)?.copy?.cid === commit,
    }
    // What a client's request has shown is one more hint.
    accounts.onDropped = (did) => following.run?.engine.hint(did, { about: 'status', isActive: false })
    accounts.onResolved = (identity) => this.#compare(identity)
    following.start((tasks) => beginFilling({ ...parts, fetcher, repos, room }, tasks))
    this.#stopTicking = every(TICK, () => {
      standing.tick()
      this.progress.tick()
      if (following.run && room.reopens()) following.run.crawl.hurry()
      cache.makeRoom()
    })
  }

  /** What it shows outlasts a kill, unless the disk is full. */
  async savedStatus(): Promise<MirrorStatus> {
    const { status } = this.progress
    await this.#parts.following.store.saved()
    return status
  }

  /** The archive holds every event up to the cursor, or names its account as pending. `release` has to be called once. */
  async openTar(
    request: TarRequest,
  ): Promise<{ cursor: bigint; chunks: AsyncGenerator<Uint8Array, void>; release(this: void): void }> {
    const { store, run } = this.#parts.following
    const { cursor } = await this.savedStatus()
    // An account that has only just been added is found through the database.
    if (!run || store.isFailing)
      throw overloaded("the mirror's store cannot be written now, so a tar could not be complete")
    if (this.#tars >= MAX_TARS) throw overloaded(`${MAX_TARS} tars are being sent already`)
    this.#tars++
    return { cursor, chunks: new Tar(this.#tarParts, request).chunks(), release: () => void this.#tars-- }
  }

  async close(): Promise<void> {
    this.#stopTicking()
    await Promise.all([this.#parts.following.close(), this.#fetcher.close()])
    this.#parts.lock.close()
  }

  #compare({ did, pds, signingKey }: Identity): void {
    const { run, store } = this.#parts.following
    const { row, copy } = (run && store.get(did)) ?? {}
    const isNews = copy && row && (row.pds !== (pds ?? null) || row.key !== (signingKey ?? null))
    if (isNews && row.rechecks === 0) run?.engine.hint(did, { about: 'identity' })
  }
}

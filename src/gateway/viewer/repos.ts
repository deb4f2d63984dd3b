// Answers each request from the account's file that holds what it asks for. A folder may keep several sets of slices.
import { join } from 'node:path'
import type { Identity } from '../../format/account/did-document.ts'
import { ArgumentError } from '../../format/errors.ts'
import { sharedCollections } from '../../format/repo/selection.ts'
import type { Queue, Requester } from '../../runtime/concurrency/queue.ts'
import type { Config } from '../../runtime/config/settings.ts'
import type { Log } from '../../runtime/log.ts'
import type { Admission } from '../../runtime/memory/admission.ts'
import type { MemoryPlan } from '../../runtime/memory/plan.ts'
import type { Pool } from '../../runtime/workers/pool.ts'
import type { View } from '../../runtime/workers/task.ts'
import type { Body } from '../../store/cache/body.ts'
import { Store } from '../../store/cache/store.ts'
import { type HeldFile, stateOf, unknownSelection } from '../../store/folder/view.ts'
import { Converter } from '../converter.ts'
import type { Metrics } from '../metrics.ts'
import { type RepoDescription, type RepoRequest, Repos } from '../repos.ts'
import type { Snapshot } from '../snapshot.ts'
import { Variants } from '../variants.ts'
import { type FolderAccounts, type HeldAccount, notInFolder } from './accounts.ts'
import { FolderSnapshots } from './snapshots.ts'

export interface FolderReposParts {
  accounts: FolderAccounts
  /** The temporary folder. */
  scratch: string
  config: Config
  plan: MemoryPlan
  pool: Pool
  queue: Queue
  admission: Admission
  metrics: Metrics
  log: Log
}

interface FolderDescription extends RepoDescription {
  status: string
  /** There if the folder keeps only these collections of the account. */
  slices?: string[]
}

type KnownFile = HeldFile & { collections: string[] }

function collectionsIn(view: View): string[] {
  return 'path' in view ? view.path.slice(0, 1) : (view.collections ?? [])
}

function holds({ collections }: KnownFile, wanted: string[]): boolean {
  return sharedCollections(collections, wanted)?.join() === wanted.join()
}

function filesOf({ row: { did, status, error }, files }: HeldAccount): KnownFile[] {
  if (files.length === 0) throw notInFolder(did, ` in any file: it is ${status}${error ? ` (${error})` : ''}`)
  const known = files.filter((file): file is KnownFile => file.collections !== undefined)
  if (known.length === 0) throw unknownSelection(files[0].path)
  return known
}

export class FolderRepos {
  readonly #parts: FolderReposParts
  /** A cache holds one snapshot of an account, so there is one for each ending of a file. */
  readonly #caches = new Map<string, Promise<{ store: Store; repos: Repos }>>()

  constructor(parts: FolderReposParts) {
    this.#parts = parts
  }

  async open<T>(request: RepoRequest, use: (snapshot: Snapshot, body: Body) => Promise<T>): Promise<T> {
    const { did, variant } = request
    const files = await this.#parts.accounts.use(did, filesOf)
    let { view } = variant
    // The lines of a slice claim no more than `cat` of the folder does. An archive would pass for the whole repo.
    if (view.kind === 'json' && view.collections.length === 0 && files.length === 1)
      view = { ...view, collections: files[0].collections }
    const wanted = collectionsIn(view)
    const file = files.find((each) => holds(each, wanted))
    if (!file) {
      const kept = files.map(({ collections }) => collections.join(', ')).join('; and ')
      throw new ArgumentError(
        `the folder has only slices of ${did}, so collection has to be within one of: ${kept}`,
      )
    }
    return (await this.#reposFor(file)).open({ ...request, variant: { ...variant, view } }, use)
  }

  /** The commit is that of the latest file, and each collection is counted in the latest file that holds it. */
  async describe(
    did: string,
    withSizes: boolean,
    requester: Requester,
  ): Promise<{ snapshot: Snapshot; description: FolderDescription }> {
    const { row, files } = await this.#parts.accounts.use(did, (account) => ({
      row: account.row,
      files: filesOf(account),
    }))
    const describe = async (file: KnownFile): ReturnType<Repos['describe']> =>
      (await this.#reposFor(file)).describe(did, withSizes && holds(file, []), requester, file.collections)
    const { snapshot, description } = await describe(files[0])
    for (const [place, file] of files.entries()) {
      const later = files.slice(0, place)
      if (place === 0 || later.some((each) => holds(each, file.collections))) continue
      for (const [name, size] of Object.entries((await describe(file)).description.collections)) {
        if (later.some((each) => holds(each, [name]))) continue
        description.collections[name] = size
        description.records += size.records
      }
    }
    const slices = files.some((file) => holds(file, []))
      ? undefined
      : files.flatMap((file) => file.collections)
    const stale = stateOf(row).state !== 'current'
    return { snapshot, description: { ...description, stale, status: row.status, slices } }
  }

  async close(): Promise<void> {
    for (const cache of await Promise.allSettled(this.#caches.values()))
      if (cache.status === 'fulfilled') cache.value.store.close()
  }

  async #reposFor({ ending }: HeldFile): Promise<Repos> {
    const cache = this.#caches.get(ending) ?? this.#openCache(ending)
    this.#caches.set(ending, cache)
    return (await cache).repos
  }

  async #openCache(ending: string): Promise<{ store: Store; repos: Repos }> {
    const { accounts, scratch, config, plan, pool, queue, admission, metrics, log } = this.#parts
    const store = new Store(join(scratch, String(this.#caches.size)), config.cacheSize, plan.hotCache)
    await store.open(log)
    const converter = new Converter(config, admission, pool, store, metrics)
    const snapshots = new FolderSnapshots({ accounts, ending, store, converter, limits: config })
    const identityOf = (did: string): Promise<Identity> => accounts.use(did, ({ identity }) => identity)
    return {
      store,
      repos: new Repos(store, snapshots, new Variants(store, converter, queue), identityOf, log),
    }
  }
}

// One visit's work for a mirror. A new account's repo comes from the cache or from another mirror if it can.
import { download, type DownloadRequest } from '../../engine/client/download.ts'
import type { Fetched } from '../../engine/keeper.ts'
import type { VisitPlan } from '../../engine/machine/messages.ts'
import { hostOf } from '../../format/account/did-document.ts'
import { FormatError } from '../../format/errors.ts'
import { type Session, signingKeyOf } from '../../net/identity/session.ts'
import { upstreamFailure } from '../../net/upstream/response.ts'
import type { Origin } from '../../net/upstream/xrpc.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import { GatewayError, hasCode } from '../../runtime/errors.ts'
import type { Saved } from '../../runtime/workers/task.ts'
import { chunksOfBody, Vanished } from '../../store/cache/body.ts'
import { collectionId } from '../../store/followed/entry.ts'
import type { NewCopy } from '../../store/mirror/copies.ts'
import { isBelowFloor } from '../following/keeper.ts'
import type { MirrorKeeperParts } from './keeper.ts'
import { baseOf, type Held } from './repos.ts'

/** The account is new, and the mirror has filled up during its visit. */
class NoRoom extends Error {}

/** Where a version has come from. */
interface Provenance {
  pds: string
  /** For a copy that the PDS has yet to confirm. */
  confirmedAt?: number
}

export class Update {
  readonly #parts: MirrorKeeperParts
  readonly #session: Session
  readonly #plan: VisitPlan
  readonly #slot: Slot
  readonly #did: string

  constructor(parts: MirrorKeeperParts, session: Session, plan: VisitPlan, slot: Slot) {
    this.#parts = parts
    this.#session = session
    this.#plan = plan
    this.#slot = slot
    this.#did = plan.job.did
  }

  async run(): Promise<Fetched | undefined> {
    const { store, repos } = this.#parts
    try {
      const isNew = !store.get(this.#did)?.copy
      if (isNew && !(await this.#takeFromCache()) && !(await this.#takeFromMirror()))
        return await this.#download(undefined)
      await this.#slot.work()
      const held = await repos.open(this.#did, false)
      if (isNew && held && (await this.#isLatest(held)))
        return { outcome: 'downloaded', rev: held.version.rev, received: 0 }
      return await this.#download(held)
    } catch (error) {
      if (error instanceof NoRoom) return undefined
      throw error
    }
  }

  /** The snapshot is checked again on its way in. Resolves to whether there was one that could be taken. */
  async #takeFromCache(): Promise<boolean> {
    const { cache, repos } = this.#parts
    const did = this.#did
    const cached = cache.holds(did) ? await cache.peek(did) : undefined
    if (!cached) return false
    await this.#slot.work()
    const author = { did, signingKey: signingKeyOf(this.#session.identity) }
    try {
      const convert = (made: NewCopy): Promise<Saved> =>
        repos.convert(author, chunksOfBody(cached), made, { isAwaited: false })
      await this.#keep(convert, () => ({ pds: cached.trailer.pds, confirmedAt: cached.checkedAt }))
      return true
    } catch (error) {
      if (error instanceof FormatError || error instanceof Vanished || hasCode(error, 'UpstreamFailure'))
        return false
      throw error
    }
  }

  async #takeFromMirror(): Promise<boolean> {
    const download = (origin: Origin): Promise<Fetched> => this.#download(undefined, origin)
    return (await this.#parts.source?.offer(this.#session.identity, download)) ?? false
  }

  /** A copy from elsewhere is current on the word of the account's own host: by its list, or else by the cheapest call. */
  async #isLatest({ version }: Held): Promise<boolean> {
    const { fetcher, signal } = this.#parts
    const { hostRev } = this.#plan
    if (hostRev !== undefined) return hostRev === version.rev
    this.#slot.wait()
    const origin = fetcher.originOf(this.#session.identity, signal)
    const latest = await fetcher.xrpc.getLatestCommit(origin).catch((error: unknown) => {
      if (!(error instanceof GatewayError)) throw error
    })
    return latest?.cid === version.commit
  }

  async #download(held: Held | undefined, mirror?: Origin): Promise<Fetched> {
    const { fetcher, signal } = this.#parts
    const session = this.#session
    const source = (): Provenance => ({
      pds: String(session.identity.pds),
      confirmedAt: mirror && systemClock.now(),
    })
    const store: DownloadRequest['store'] = (produce) =>
      this.#keep((made) => produce(made.send, made.sendIndex), source)
    const fetched = await download(fetcher, session, {
      collections: [],
      target: { format: 'star-lite', coding: 'zstd', zstdLevel: fetcher.config.zstdLevel },
      mirror,
      earlier: held && { cid: held.version.commit, rev: held.version.rev, ...baseOf(held.body) },
      earlierKey: held?.version.signingKey,
      servedBy: held?.version.pds,
      isUsable: () => true,
      slot: this.#slot,
      signal,
      store,
    })
    const { outcome, received } = fetched
    if (fetched.outcome !== 'unchanged') return { outcome, rev: fetched.contents.commit?.rev, received }
    await this.#noteMove(held?.version.pds)
    return { outcome, rev: held?.version.rev, received }
  }

  /** A new PDS becomes the source of a version that it did not serve only if it calls the account active. */
  async #noteMove(source: string | undefined): Promise<void> {
    const { fetcher, store, signal } = this.#parts
    const { identity } = this.#session
    const { pds = '' } = identity
    if (
      source === undefined ||
      source === pds ||
      !(await fetcher.sources.isActiveAtNewPds(identity, source, signal))
    )
      return
    const copy = store.get(this.#did)?.copy
    if (copy) store.update(this.#did, { copy: { ...copy, pds } })
  }

  /** Makes what `write` gives the account's copy, in place of any other and its journal. */
  async #keep(write: (made: NewCopy) => Promise<Saved>, provenance: () => Provenance): Promise<Saved> {
    const { store, repos, hasRoomFor, signal } = this.#parts
    const did = this.#did
    const made = repos.newCopy()
    try {
      const saved = await write(made)
      const { identity } = this.#session
      const { pds, confirmedAt } = provenance()
      const { cid = '', rev } = saved.commit ?? {}
      const version = { did, commit: cid, rev, signingKey: signingKeyOf(identity), pds }
      await made.finish(version)
      signal.throwIfAborted()
      const entry = store.get(did)
      if (entry?.row.status === 'pending' && !entry.copy && !hasRoomFor(hostOf(identity))) throw new NoRoom()
      if (isBelowFloor(entry, version))
        throw upstreamFailure(
          `${did} has deleted a record at rev ${entry?.floor}, and its export is still at ${rev ?? 'no rev'}`,
        )
      repos.update(did, {
        copy: { ...repos.copies.place(did, made), cid, rev, pds, confirmedAt },
        tip: { cid, rev, root: saved.root, key: version.signingKey },
        collections: new Map(
          Object.entries(saved.collections).map(([nsid, { records }]) => [collectionId(nsid), records]),
        ),
        journal: undefined,
        upkeepAt: undefined,
      })
      return saved
    } finally {
      await made.close()
    }
  }
}

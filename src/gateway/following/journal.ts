// Reads an account's journal as a diff: to apply it to the copy, or to answer `since`.
import { digestOfLink, parseCid } from '../../format/bytes/cid.ts'
import { carHeader } from '../../format/codecs/car/header.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import type { Coding } from '../../runtime/compression/compress.ts'
import { Vanished, type Version } from '../../store/cache/body.ts'
import type { Entry } from '../../store/followed/entry.ts'
import type { Link } from '../../store/followed/reader.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import { type CheckedCar, checkedCar } from '../checked-car.ts'
import type { Converter } from '../converter.ts'

/** Some of a journal's commits, as a CAR under the last of them. */
export interface Diff {
  size: number
  /** Throws `Vanished` if a commit is damaged, or has been dropped meanwhile. */
  chunks(): AsyncGenerator<Uint8Array, void>
}

/** The commits that lead from `since`, or from before it, up to that version. Undefined if the journal lacks any. */
export function diffIn(
  store: FollowedStore,
  entry: Entry,
  since: string | undefined,
  to: { cid: string; rev: string | undefined },
): Diff | undefined {
  const root = digestOfLink(parseCid(to.cid))
  const links: Link[] = []
  let reached = entry.tip?.rev ?? ''
  if (compareRevs(since, to.rev) < 0) {
    for (const link of store.links(entry)) {
      if (links.length > 0 || reached === to.rev) links.push(link)
      reached = link.since
      if (compareRevs(reached, since) <= 0) break
    }
    if (links.length === 0 || compareRevs(reached, since) > 0) return undefined
  }
  if (root === undefined || compareRevs(since, to.rev) > 0) return undefined
  return {
    size: links.reduce((sum, { bytes }) => sum + bytes, 0),
    // eslint-disable-next-line @typescript-eslint/require-await -- the pool takes a stream
    async *chunks() {
      yield carHeader([root])
      for (const { id } of links) {
        const commit = store.commit(id)
        if (!commit) throw new Vanished(`the journal of ${entry.row.did} is damaged or gone`)
        yield commit.blocks
      }
    },
  }
}

/** The blocks that came after the rev and that the version's tree still reaches. Undefined if the journal cannot give them. */
export async function answerSince(
  { store, converter }: { store: FollowedStore; converter: Converter },
  held: Version,
  since: string,
  coding: Coding,
): Promise<CheckedCar | undefined> {
  const { did, signingKey, commit: cid, rev } = held
  const entry = store.get(did)
  const diff = entry && diffIn(store, entry, since, { cid, rev })
  if (!diff) return undefined
  try {
    const check = { kind: since === rev ? 'diff' : 'reachable', author: { did, signingKey } } as const
    const conversion = await converter.check(
      check,
      `the journal of ${held.did}`,
      diff.chunks(),
      diff.size,
      coding,
    )
    return { ...(await checkedCar(conversion, rev)), fromJournal: true }
  } catch {
    return undefined
  }
}

/** Drops the commits that a copy at this rev has. Any later ones stay, and are dealt with at that time. */
export function trimJournal(store: FollowedStore, did: string, rev: string | undefined, later: number): void {
  const entry = store.get(did)
  if (!entry) return
  const links = [...store.links(entry)]
  const kept = links.filter(({ since }) => compareRevs(since, rev) >= 0)
  if (kept.length > 0) store.dropCommits(links.slice(kept.length))
  const bytes = kept.reduce((sum, link) => sum + link.bytes, 0)
  const journal = kept.length === 0 ? undefined : { lastId: kept[0].id, commits: kept.length, bytes }
  store.set(did, { ...entry, journal, upkeepAt: journal && Math.floor(later) })
}

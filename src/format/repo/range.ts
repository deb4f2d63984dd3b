// A run of a selection's records, such as the newest twenty, and the proof that none of them is left out.
import { urlUnder } from '../account/url.ts'
import { ByteWriter, compare, type Span, spanOf } from '../bytes/buffers.ts'
import { encodeText, quote } from '../bytes/text.ts'
import { provenEntries } from '../codecs/star-lite/writer.ts'
import { ArgumentError, FormatError } from '../errors.ts'
import type { AcceptGap } from '../mst/walker.ts'
import { Shelf } from '../spill/spool.ts'
import type { Archive } from './archive.ts'
import { type Entries, EntryCursor, filterEntries } from './entries.ts'
import { MAX_KEY_SIZE } from './limits.ts'
import type { Selection } from './selection.ts'

export interface Range {
  /** At most so many records. */
  limit?: number
  /** Only the records that come after this key, which is `collection/rkey`. With `reverse` those are the lower keys. */
  after?: string
  /** Descending keys, so that the newest record of a collection comes first. */
  reverse?: boolean
}

export const RANGE_OPTIONS = ['limit', 'after', 'reverse'] as const

/** The range in a caller's options, checked, and in the one spelling that all equal ranges share. Undefined if there is none. */
export function rangeIn(options: Range): Range | undefined {
  const [limit, after, reverse] = [
    options.limit ?? undefined,
    options.after ?? undefined,
    options.reverse ?? false,
  ]
  const shown = (value: unknown): string => quote(String(value), 100)
  if (limit !== undefined && !(Number.isSafeInteger(limit) && limit > 0))
    throw new ArgumentError(`limit must be a whole number from 1 up, not ${shown(limit)}`)
  // Repos hold keys that are not valid, so little more than a slash is asked for.
  const isKey =
    typeof after === 'string' && /^[^/:]+\//.test(after) && encodeText(after).length <= MAX_KEY_SIZE
  if (after !== undefined && !isKey)
    throw new ArgumentError(
      `after must be a record's key, such as app.bsky.feed.post/3l7xbq2vyls2k, not ${shown(after)}`,
    )
  if (typeof reverse !== 'boolean')
    throw new ArgumentError(`reverse must be true or false, not ${shown(reverse)}`)
  return limit === undefined && after === undefined && !reverse ? undefined : { limit, after, reverse }
}

/** Where a gateway serves the signed slice of the range. One from before ranges gives more, which proves it as well. */
export function rangeUrl(
  gateway: string,
  did: string,
  collections: string[],
  { limit, after, reverse }: Range,
): URL {
  const url = urlUnder(gateway, `repos/${did.replaceAll('%', '%25')}.star`)
  for (const name of collections) url.searchParams.append('collection', name)
  for (const [name, value] of Object.entries({ limit, after, reverse }))
    if (value) url.searchParams.set(name, String(value))
  return url
}

/** The selected keys from the range's start, up to and including `last`, or else to their end. */
export function keysOf(selection: Selection, { after, reverse }: Range, last?: Uint8Array): Selection {
  const start = after === undefined ? undefined : encodeText(after)
  return selection.within(reverse ? { before: start, first: last } : { after: start, last })
}

/** Where each entry of the batch begins, and where the last one ends. */
function boundsIn(batch: Uint8Array): number[] {
  const bounds = [0]
  for (const entry = new EntryCursor(batch); entry.next();) bounds.push(entry.data.end)
  return bounds
}

function reversed(batch: Uint8Array): Uint8Array {
  const [bounds, out] = [boundsIn(batch), new ByteWriter()]
  for (let at = bounds.length - 1; at > 0; at--) out.copy(batch, bounds[at - 1], bounds[at])
  return out.view()
}

/** A place in the order of keys: just above that key, or with none, below them all. */
interface Gap {
  above: Span | undefined
}

function isPast({ above }: Gap, key: Span): boolean {
  return !above || compare(above, key) < 0
}

/**
 * The range's records in its own order, each proven before it is yielded. A slice may lack whatever lies past the last
 * of them. If it lacks anything before that, a record could be hidden there, and this throws.
 */
export async function* entriesInRange(archive: Archive, selection: Selection, range: Range = {}): Entries {
  const { limit = Infinity, reverse } = range
  // Of the places where blocks are missing, the nearest to the range's start. A walk ascends, so that is the first that it
  // meets, which is noted before any later record is yielded. In reverse it is the last, and `descending` waits for the end.
  let gap: Gap | undefined
  const noteGap: AcceptGap = (node, slot) => {
    const key = slot & 1 ? node?.key(slot >> 1) : node?.keyBelow(slot)
    if (reverse || !gap) gap = { above: key && spanOf(key.view().slice()) }
    return node !== undefined
  }
  const entries = provenEntries(archive, keysOf(selection, range), limit < Infinity ? noteGap : undefined)
  async function* descending(): Entries {
    const held = new Shelf(archive.workspace.spool())
    for await (const batch of entries) held.add(batch)
    for (const batch of held.borrow('backwards')) yield reversed(batch)
  }
  if (limit === Infinity) return yield* reverse ? descending() : entries

  let left = limit
  for await (const batch of reverse ? descending() : entries) {
    const nearest = gap
    const unbroken = nearest
      ? filterEntries(batch, (key) => isPast(nearest, key) === Boolean(reverse))
      : batch
    const bounds = boundsIn(unbroken)
    const taken = Math.min(left, bounds.length - 1)
    if (taken > 0) yield unbroken.subarray(0, bounds[taken])
    if ((left -= taken) === 0) return
  }
  if (!gap) return
  const message = `the archive leaves out part of ${selection.label} before the range ends, so a record could be hidden there`
  throw new FormatError('MissingBlock', message)
}

/** Exactly the keys of the range, found by reading its records. */
export async function selectRange(archive: Archive, selection: Selection, range: Range): Promise<Selection> {
  let [left, last]: [number, Uint8Array?] = [range.limit ?? Infinity]
  for await (const batch of entriesInRange(archive, selection, range)) {
    for (const entry = new EntryCursor(batch); entry.next();)
      if (--left === 0) last = entry.key.view().slice()
  }
  return keysOf(selection, range, last)
}

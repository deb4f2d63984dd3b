import { isValidNsid } from '@atproto/syntax'
import { commonPrefix, compare, concat, Span, spanOf } from '../bytes/buffers.ts'
import { encodeText, quote } from '../bytes/text.ts'
import { ArgumentError } from '../errors.ts'
import { collectionOf } from '../mst/key.ts'

export const MAX_COLLECTIONS = 64
const MAX_NAMES_MET = 1000

/** NSIDs, or prefixes such as `app.bsky.graph.*`. */
export type Collections = string | readonly string[]

/** Both ends are included. */
interface KeyRange {
  /** As it was asked for. */
  name: string
  /** Whether a key in it has been met. */
  met?: boolean
  first: Span
  last: Span
}

/** UTF-8 has no 0xFF, so a prefix followed by it sorts after every key with that prefix. */
const AFTER_ALL = Uint8Array.of(0xff)

type Bounds = Partial<Record<'after' | 'first' | 'last' | 'before', Uint8Array>>

function justAbove(key: Uint8Array): Uint8Array {
  return concat([key, Uint8Array.of(0)])
}

/** No key sorts between this and the one given. */
function justBelow(key: Uint8Array): Uint8Array {
  const [stem, end] = [key.subarray(0, -1), key[key.length - 1]]
  return end === 0 ? stem : concat([stem, Uint8Array.of(end - 1), AFTER_ALL])
}

function rangeOfCollection(name: string): KeyRange {
  const first = encodeText(name && prefixOf(name))
  return { name, first: spanOf(first), last: spanOf(concat([first, AFTER_ALL])) }
}

function prefixOf(pattern: string): string {
  return pattern.endsWith('.*') ? pattern.slice(0, -1) : `${pattern}/`
}

/** Checks a list of NSIDs and `prefix.*` patterns, and gives the one spelling that all equal lists share. */
export function normalizeCollections(given: Collections = []): string[] {
  const patterns = typeof given === 'string' ? [given] : Array.from(given)
  if (
    (typeof given !== 'string' && !(Symbol.iterator in Object(given))) ||
    patterns.some((each) => typeof each !== 'string')
  ) {
    throw new ArgumentError('collections must be a string, or a list of strings')
  }
  if (patterns.length > MAX_COLLECTIONS) {
    throw new ArgumentError(`${patterns.length} collections are over the limit of ${MAX_COLLECTIONS}`)
  }
  for (const pattern of patterns) {
    if (!isValidNsid(pattern.replace(/\.\*$/, '.a.a'))) {
      throw new ArgumentError(
        `collection ${quote(pattern, 100)} is neither an NSID (app.bsky.feed.post) nor a prefix (app.bsky.graph.*)`,
      )
    }
  }
  const unique = [...new Set(patterns)].sort()
  return unique.filter(
    (pattern) => !unique.some((other) => other !== pattern && prefixOf(pattern).startsWith(prefixOf(other))),
  )
}

/** The patterns that select what both lists do. An empty list selects everything, so where they share nothing this is undefined. */
export function sharedCollections(a: string[], b: string[]): string[] | undefined {
  if (a.length === 0 || b.length === 0) return [...a, ...b]
  const within = (inner: string[], outer: string[]): string[] =>
    inner.filter((pattern) => outer.some((other) => prefixOf(pattern).startsWith(prefixOf(other))))
  const shared = [...new Set([...within(a, b), ...within(b, a)])].sort()
  return shared.length > 0 ? shared : undefined
}

/** A set of key ranges. In the methods below a missing bound is an open end. */
export class Selection {
  static readonly ALL = new Selection([rangeOfCollection('')], 'the whole repo')
  /** The selection in words, for messages. */
  readonly label: string
  readonly #ranges: KeyRange[]
  #others: Set<string> | undefined
  #lastOther = new Span()

  private constructor(ranges: KeyRange[], label: string) {
    this.#ranges = ranges
    this.label = label
  }

  /** An empty list selects everything. */
  static ofCollections(patterns?: Collections): Selection {
    const list = normalizeCollections(patterns)
    if (list.length === 0) return Selection.ALL
    return new Selection(list.map(rangeOfCollection), list.join(', '))
  }

  /** `[]`, `[collection]` or `[collection, rkey]`, with no check of their syntax: repos hold odd names. */
  static ofPath(path: readonly string[]): Selection {
    if (path.length === 0) return Selection.ALL
    const label = path.join('/')
    const key = spanOf(encodeText(label))
    return new Selection(
      [path.length === 1 ? rangeOfCollection(label) : { name: label, first: key, last: key }],
      label,
    )
  }

  /** The keys above `after`, up to and including `last`. */
  static between(after: Uint8Array | undefined, last: Uint8Array = AFTER_ALL): Selection {
    return Selection.ALL.within({ after, last })
  }

  /** Those of its keys that lie within the bounds. `first` and `last` are included, and `after` and `before` are not. */
  within({
    after,
    first = after && justAbove(after),
    before,
    last = before && justBelow(before),
  }: Bounds): Selection {
    if (!first && !last) return this
    const [low, high] = [spanOf(first ?? new Uint8Array(0)), spanOf(last ?? AFTER_ALL)]
    const ranges = this.#ranges.map((range) => ({
      name: range.name,
      first: compare(range.first, low) < 0 ? low : range.first,
      last: compare(high, range.last) < 0 ? high : range.last,
    }))
    return new Selection(
      ranges.filter((range) => compare(range.first, range.last) <= 0),
      this.all ? 'a range of keys' : `a range of ${this.label}`,
    )
  }

  get all(): boolean {
    return this === Selection.ALL
  }

  /** What was asked for, unless that is everything. */
  get names(): string[] {
    return this.all ? [] : this.#ranges.map(({ name }) => name)
  }

  /** After a read, those of `names` that have no records. A walk tests at least one key of each that has any. */
  get empty(): string[] {
    return this.all ? [] : this.#ranges.filter(({ met }) => !met).map(({ name }) => name)
  }

  /** A set that fills with the other collections that a read passes: in a tree, the neighbours of those selected. */
  watchOthers(): Set<string> {
    return this.all ? new Set() : (this.#others ??= new Set())
  }

  contains(key: Span): boolean {
    for (const range of this.#ranges) {
      if (compare(range.first, key) <= 0 && compare(key, range.last) <= 0) return (range.met = true)
    }
    const last = this.#lastOther
    if (
      this.#others &&
      this.#others.size < MAX_NAMES_MET &&
      (last.length === 0 || commonPrefix(last, key) < last.length)
    ) {
      const name = collectionOf(key)
      this.#others.add(name)
      this.#lastOther = spanOf(encodeText(`${name}/`))
    }
    return false
  }

  /** Whether a selected key could lie strictly between the two. */
  overlaps(after: Span | undefined, before: Span | undefined): boolean {
    return this.#ranges.some(
      ({ first, last }) => (!after || compare(after, last) < 0) && (!before || compare(first, before) < 0),
    )
  }

  /** Whether every key strictly between the two is selected. */
  covers(after: Span | undefined, before: Span | undefined): boolean {
    if (!after || !before) return this.all
    return this.#ranges.some(({ first, last }) => compare(first, after) <= 0 && compare(before, last) <= 0)
  }
}

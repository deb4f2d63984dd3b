import { isValidNsid } from '@atproto/syntax'
import { compare, concat, type Span, spanOf } from './bytes.ts'
import { ArgumentError } from './errors.ts'
import { encodeText, quote } from './text.ts'

export const MAX_COLLECTIONS = 64

/** Both ends are included. */
interface KeyRange {
  first: Span
  last: Span
}

/** UTF-8 has no 0xFF, so a prefix followed by it sorts after every key with that prefix. */
const AFTER_ALL = Uint8Array.of(0xff)

function rangeOfPrefix(prefix: string): KeyRange {
  const first = encodeText(prefix)
  return { first: spanOf(first), last: spanOf(concat([first, AFTER_ALL])) }
}

function prefixOf(pattern: string): string {
  return pattern.endsWith('.*') ? pattern.slice(0, -1) : `${pattern}/`
}

/** Checks a list of NSIDs and `prefix.*` patterns, and gives the one spelling that all equal lists share. */
export function normalizeCollections(patterns: readonly string[]): string[] {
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

/** A set of key ranges. In the methods below a missing bound is an open end. */
export class Selection {
  static readonly ALL = new Selection([rangeOfPrefix('')], 'the whole repo')
  /** The selection in words, for messages. */
  readonly label: string
  readonly #ranges: KeyRange[]

  private constructor(ranges: KeyRange[], label: string) {
    this.#ranges = ranges
    this.label = label
  }

  /** An empty list selects everything. */
  static ofCollections(patterns: readonly string[] = []): Selection {
    const list = normalizeCollections(patterns)
    if (list.length === 0) return Selection.ALL
    return new Selection(list.map(prefixOf).map(rangeOfPrefix), list.join(', '))
  }

  /** `[]`, `[collection]` or `[collection, rkey]`, with no check of their syntax: repos hold odd names. */
  static ofPath(path: readonly string[]): Selection {
    if (path.length === 0) return Selection.ALL
    const label = path.join('/')
    const key = spanOf(encodeText(label))
    return new Selection(
      [path.length === 1 ? rangeOfPrefix(prefixOf(label)) : { first: key, last: key }],
      label,
    )
  }

  get all(): boolean {
    return this === Selection.ALL
  }

  contains(key: Span): boolean {
    for (const { first, last } of this.#ranges) {
      if (compare(first, key) <= 0 && compare(key, last) <= 0) return true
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

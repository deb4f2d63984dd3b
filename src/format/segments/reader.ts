import { spanOf } from '../bytes/buffers.ts'
import { Input } from '../bytes/input.ts'
import { decodeText, encodeText } from '../bytes/text.ts'
import { frameEntries } from '../codecs/star-lite/reader.ts'
import { FormatError } from '../errors.ts'
import { walkTree, type Walk } from '../mst/walker.ts'
import type { Archive } from '../repo/archive.ts'
import { type Entries, EntryCursor, EntryWriter } from '../repo/entries.ts'
import { keysOf, type Range } from '../repo/range.ts'
import { Selection } from '../repo/selection.ts'
import type { IndexedRepo } from './indexed-repo.ts'
import { SegmentSource } from './source.ts'

function walkOf(repo: IndexedRepo, selection: Selection): Walk & { source: SegmentSource } {
  return {
    source: new SegmentSource(repo, selection),
    root: repo.root,
    selection,
    limits: repo.workspace.limits,
  }
}

async function* entriesOf(repo: IndexedRepo, selection: Selection): Entries {
  const walk = walkOf(repo, selection)
  yield* walkTree(walk, new EntryWriter())
  walk.source.close()
}

/** The repo as an archive that opens only the segments which a selection reaches. It can be read any number of times. */
export function indexedArchive(repo: IndexedRepo): Archive {
  const { root, commit, workspace } = repo
  return {
    format: 'star-lite',
    workspace,
    commit,
    root,
    provenAsRead: true,
    entries(selection) {
      // A full pass shows the selection every collection, from which it suggests names for one that is misspelt.
      for (const [name] of repo.tally.list) selection.contains(spanOf(encodeText(`${name}/`)))
      return entriesOf(repo, selection)
    },
    tree(selection) {
      // A second walk finds the last segment still open.
      const walk = walkOf(repo, selection)
      return Promise.resolve(() => walk)
    },
  }
}

/** The key at which the range reaches its limit, if it does. Nothing proves it until a walk has covered the range. */
async function lastKeyOf(
  repo: IndexedRepo,
  keys: Selection,
  { limit, reverse }: Range,
): Promise<Uint8Array | undefined> {
  if (limit === undefined) return undefined
  let left = limit
  const segments = repo.segmentsIn(keys)
  for (const segment of reverse ? segments.reverse() : segments) {
    const found: Uint8Array[] = []
    for await (const batch of frameEntries(new Input(repo.file.decode(segment)), repo.workspace.limits)) {
      for (const entry = new EntryCursor(batch); entry.next();)
        if (keys.contains(entry.key)) found.push(entry.key.view().slice())
    }
    if (found.length >= left) return found.at(reverse ? -left : left - 1)
    left -= found.length
  }
  return undefined
}

/** The archive by its index, and exactly the keys to read of it. Undefined unless the segments that those reach are sound. */
export async function selectedArchive(
  repo: IndexedRepo | undefined,
  selection: Selection,
  range: Range = {},
): Promise<{ archive: Archive; keys: Selection } | undefined> {
  if (!repo) return undefined
  try {
    const keys = keysOf(selection, range, await lastKeyOf(repo, keysOf(selection, range), range))
    return (await repo.file.isSound(repo.segmentsIn(keys)))
      ? { archive: indexedArchive(repo), keys }
      : undefined
  } catch (error) {
    if (error instanceof FormatError) return undefined
    throw error
  }
}

/** Equal for segments that hold the same records, and follow the same key. */
function signaturesOf(repo: IndexedRepo): string[] {
  return repo.segments.map(({ keys, after }, place) =>
    JSON.stringify([
      decodeText(repo.startOf(place) ?? new Uint8Array(0)),
      keys.map(({ before, key, value }) => [before, decodeText(key), value]),
      after,
    ]),
  )
}

/** The proven records of those segments that the other version does not have too. */
export async function* unsharedEntries(repo: IndexedRepo, other: IndexedRepo): Entries {
  const shared = new Set(signaturesOf(other))
  for (const [place, signature] of signaturesOf(repo).entries()) {
    if (shared.has(signature)) continue
    const last = repo.cuts.at(place)?.bytes
    yield* entriesOf(repo, Selection.between(repo.startOf(place), last))
  }
}

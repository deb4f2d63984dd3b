// Fetches or reads the records that the page shows, and says what has been proven of them.
import type { ByteSource } from '../../format/bytes/input.ts'
import { count, printable } from '../../format/bytes/text.ts'
import type { Range } from '../../format/repo/range.ts'
import { recordsIn, type RepoRecord } from '../../format/repo/record.ts'
import { Selection } from '../../format/repo/selection.ts'
import { fetchPath, type Proof } from '../browser/records.ts'
import {
  type Outcome,
  outcomeOf,
  reading,
  versionOf,
  withEmpty,
  withKeyNamed,
  withStaleness,
  withWarning,
} from './check.ts'
import { countDeleted, fetchDeleted } from './deleted.ts'
import { describeRepo, findKey, isOfFolder, type Key, type Trust } from './gateway.ts'
import { isInOrderOfTime, type ListedRecord } from './record-fields.ts'
import { isUnconfirmed } from './staleness.ts'

export interface Opened {
  outcome: Outcome
  /** In descending order of their keys. */
  records: ListedRecord[]
  did: string | undefined
  /** Undefined if the records are of more than one version. */
  rev: string | undefined
  /** Unless these are a whole collection of one version, how many it is said to have. */
  total?: number
}

const UNCONFIRMED_ABSENCE =
  'The account’s PDS gave no answer about this record, so this comes from the gateway’s cache, which may lack a new one.'
const FROM_KEPT =
  'A record that is marked as deleted comes from another version in the folder’s kept/. The viewer has checked that as far as it has the keys, and this browser has not.'

function claimOf(path: string[], records: number, version: string | undefined, partial: boolean): string {
  if (version === undefined) return `${count(records, 'record')} in the file.`
  if (partial) return `${count(records, 'record')} of ${version}. The file may lack others.`
  if (path.length === 1)
    return `${count(records, 'record')} of ${version}, and none is missing from this collection.`
  return records > 0
    ? `This record is in the repo of ${version}.`
    : `The repo of ${version} is proven to have no such record.`
}

interface Proven {
  records: RepoRecord[]
  proof: Proof
  headers: Headers
}

async function prove(
  { did, key }: Key,
  path: string[],
  trust: Trust,
  range: Range | undefined,
): Promise<Proven> {
  let headers = new Headers()
  const onHeaders = (answered: Headers): void => void (headers = answered)
  const source = { did, signingKey: key ?? null, host: trust.gateway, onHeaders }
  const fetching = fetchPath(source, path, range)
  try {
    for (const records: RepoRecord[] = []; ;) {
      const next = await fetching.next()
      if (next.done) return { records: range ? records : records.reverse(), proof: next.value, headers }
      records.push(next.value)
    }
  } catch (error) {
    throw withKeyNamed(error, trust)
  }
}

/** A record that is in the current version is not deleted, whatever an earlier one had under its key. */
function merged(current: RepoRecord[], deleted: ListedRecord[]): ListedRecord[] {
  if (deleted.length === 0) return current
  const rkeys = new Set(current.map(({ rkey }) => rkey))
  return [...current, ...deleted.filter(({ rkey }) => !rkeys.has(rkey))].sort((a, b) =>
    a.rkey < b.rkey ? 1 : -1,
  )
}

/**
 * A collection or a record of an account, once all of its proof has held. With `newest`, so many records may do. Those
 * that are `held` stay, and the rest go on from their last key, so that paging skips none if the account has changed.
 */
export async function openInAccount(
  account: string,
  path: string[],
  trust: Trust,
  newest?: number,
  held?: Opened,
): Promise<Opened> {
  const isFolder = isOfFolder(trust.kind)
  const found = await findKey(account, trust)
  if (found.key === undefined && !isFolder) throw new Error(found.story)
  // One more shows whether there are others.
  const limit = newest === undefined || path.length > 1 ? undefined : newest + 1
  const earlier = limit !== undefined && held?.total !== undefined ? held : undefined
  const above = earlier?.records ?? []
  const after = earlier && `${path[0]}/${above[above.length - 1].rkey}`
  const range = limit === undefined ? undefined : { limit: limit - above.length, after, reverse: true }
  const { records: current, proof, headers } = await prove(found, path, trust, range)
  const { did, rev } = proof
  const deleted = isFolder ? await countDeleted(trust.gateway, did) : undefined
  const listed = above.concat(
    merged(current, isFolder ? await fetchDeleted(trust.gateway, did, path, range) : []),
  )
  const isCut = limit !== undefined && listed.length >= limit
  if ((isCut || earlier) && !isInOrderOfTime(listed)) return openInAccount(account, path, trust)

  const records = isCut ? listed.slice(0, limit) : listed
  const isMixed = earlier !== undefined && earlier.rev !== rev
  let total = isMixed ? records.length : undefined
  if (isCut) {
    const said = (await describeRepo(trust.gateway, did)).collections[path[0]]?.records ?? 0
    total = Math.max(said + (deleted?.collections[path[0]] ?? 0), limit)
  }
  const proven = records.filter((record) => !('deleted' in record)).length
  const claim = isMixed
    ? `The account has changed while you paged. Each run of records was proven whole when it was fetched, the last in ${versionOf(proof)}. Reload to see the newest.`
    : isCut
      ? `The newest ${count(proven, 'record')} of ${versionOf(proof)}, and none is missing among them. Older ones are checked when you ask for them, and until then their number is not proven.`
      : claimOf(path, proven, versionOf(proof), false)
  const claims = records.some((record) => 'deleted' in record) ? [claim, FROM_KEPT] : [claim]
  const unread = deleted?.unread
    .map(({ file, reason }) => printable(`${file} cannot be read: ${reason}.`))
    .join(' ')
  const outcome = withWarning(
    withStaleness(outcomeOf(claims, found, false), headers),
    'Signed, but some deleted records may be left out',
    unread || undefined,
  )
  if (records.length > 0) return { records, did, rev: isMixed ? undefined : rev, total, outcome }
  const isDoubted = path.length > 1 && outcome.tone === 'good' && !isFolder && isUnconfirmed(headers)
  const warned = withWarning(
    outcome,
    'Signed, but this copy may be stale',
    isDoubted ? UNCONFIRMED_ABSENCE : undefined,
  )
  return { records, did, rev, outcome: await withAnyEmpty(warned, did, path, trust) }
}

/** The proof that a record is absent says nothing of the rest of its collection. */
async function withAnyEmpty(
  outcome: Outcome,
  did: string,
  path: string[],
  { gateway }: Trust,
): Promise<Outcome> {
  const repo = await describeRepo(gateway, did).catch(() => undefined)
  const present = Object.keys(repo?.collections ?? {})
  const isEmpty = path.length === 1 || (repo !== undefined && !present.includes(path[0]))
  return withEmpty(outcome, isEmpty ? [path[0]] : [], present)
}

export function openInFile(source: ByteSource, path: string[], trust: Trust): Promise<Opened> {
  return reading(source, trust, undefined, async (archive, key) => {
    const { commit } = archive
    const records: RepoRecord[] = []
    let partial = false
    const selection = Selection.ofPath(path)
    const others = selection.watchOthers()
    for await (const batch of archive.entries(selection, () => (partial = true))) {
      for (const record of recordsIn(batch, commit?.did)) records.push(record)
    }
    const outcome = outcomeOf(
      [claimOf(path, records.length, commit && versionOf(commit), partial)],
      key,
      partial,
    )
    // The walk meets the keys on both sides of an absent record. One of them is in its collection, if that has any.
    const isEmpty = records.length === 0 && (path.length === 1 || (!partial && !others.has(path[0])))
    const empty = isEmpty ? path.slice(0, 1) : []
    return {
      records: records.reverse(),
      outcome: withEmpty(outcome, empty, [...others]),
      did: commit?.did,
      rev: commit?.rev,
    }
  })
}

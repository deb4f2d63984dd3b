import { compare, type Span } from '../bytes/buffers.ts'
import { encodeText } from '../bytes/text.ts'
import { JsonWriter } from '../json-writer.ts'
import type { Commit } from '../repo/commit.ts'
import { type Entries, EntryCursor } from '../repo/entries.ts'
import { recordLines } from '../repo/record-lines.ts'
import { contentOf, jsonLine, LazyRecord, type RepoRecord, splitKey } from '../repo/record.ts'

/** A record that is new, or has new bytes. `rev` is that of the new version. */
export interface Write extends RepoRecord {
  action: 'create' | 'update'
  rev: string | undefined
}

/** A record that has gone. `cid` is the one that it had. */
export interface Deletion extends Omit<RepoRecord, 'bytes' | 'value'> {
  action: 'delete'
  rev: string | undefined
  bytes?: undefined
  value?: undefined
}

export type Change = Write | Deletion

/** What a change's line is made from. */
export type LineFields = Pick<Change, 'action' | 'did' | 'rev' | 'key' | 'uri' | 'cid' | 'bytes'>

const MAX_BATCH = 1000
/** About what a line takes beyond its record's bytes. */
const USUAL_FIELDS_SIZE = 480

function lineFieldsOf({ action, did, rev, key, uri, cid, bytes }: LineFields): object {
  const [collection, rkey] = splitKey(key)
  return { action, did, rev, key, collection, rkey, uri, cid, ...(bytes && contentOf(bytes)) }
}

class LazyWrite extends LazyRecord implements Write {
  action: Write['action']
  rev: string | undefined

  constructor(entry: EntryCursor, did: string | undefined, action: Write['action'], rev: string | undefined) {
    super(entry, did)
    this.action = action
    this.rev = rev
  }

  override toJSON(): object {
    return lineFieldsOf(this)
  }
}

const SHOWN_AS_LINE: PropertyDescriptor = {
  value(this: Deletion): object {
    return lineFieldsOf(this)
  },
}

/** A plain object, whose `toJSON` is not among its keys. */
function deletionOf({ key, collection, rkey, cid, did, uri }: RepoRecord, rev: string | undefined): Deletion {
  const deletion: Deletion = { key, collection, rkey, cid, did, uri, action: 'delete', rev }
  return Object.defineProperty(deletion, 'toJSON', SHOWN_AS_LINE)
}

/** Merges two runs of records in key order. With `restate`, a record that is in both alike counts as created. */
export async function* changesBetween(
  old: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  next: Entries,
  { did, rev }: Partial<Pick<Commit, 'did' | 'rev'>> = {},
  restate = false,
): AsyncGenerator<Change[], void> {
  const batches = Symbol.asyncIterator in old ? old[Symbol.asyncIterator]() : old[Symbol.iterator]()
  const changes: Change[] = []
  let before = new EntryCursor(new Uint8Array(0))
  const nextBatch = async (): Promise<boolean> => {
    const batch: IteratorResult<Uint8Array, unknown> = await batches.next()
    return !batch.done && ((before = new EntryCursor(batch.value)).next() || nextBatch())
  }
  let more = await nextBatch()
  async function* deleteUpTo(end?: Span): AsyncGenerator<Change[], void> {
    while (more && (!end || compare(before.key, end) < 0)) {
      changes.push(deletionOf(new LazyRecord(before, did), rev))
      if (changes.length >= MAX_BATCH) yield changes.splice(0)
      more = before.next() || (await nextBatch())
    }
  }

  for await (const batch of next) {
    for (const after = new EntryCursor(batch); after.next();) {
      if (more && compare(before.key, after.key) < 0) yield* deleteUpTo(after.key)
      const kept = more && compare(before.key, after.key) === 0
      const updated = kept && compare(before.data, after.data) !== 0
      if (!kept || updated || restate)
        changes.push(new LazyWrite(after, did, updated ? 'update' : 'create', rev))
      if (kept) more = before.next() || (await nextBatch())
    }
    if (changes.length > 0) yield changes.splice(0)
  }
  yield* deleteUpTo()
  if (changes.length > 0) yield changes
}

export function changeLine(change: LineFields): string {
  return jsonLine(lineFieldsOf(change))
}

function writeField(out: JsonWriter, label: string, value: string | undefined): void {
  if (value === undefined) return
  out.ascii(label)
  out.string(value)
}

function writeDirectly(out: JsonWriter, { action, did, rev, key, uri, cid, bytes }: LineFields): boolean {
  writeField(out, '{"action":', action)
  writeField(out, ',"did":', did)
  writeField(out, ',"rev":', rev)
  writeField(out, ',"key":', key)
  const [collection, rkey] = splitKey(key)
  writeField(out, ',"collection":', collection)
  writeField(out, ',"rkey":', rkey)
  writeField(out, ',"uri":', uri)
  writeField(out, ',"cid":', cid)
  if (bytes) {
    out.ascii(',"value":')
    if (!out.record(bytes, 0, bytes.length)) return false
  }
  out.ascii('}\n')
  return true
}

/** The `changeLine` of each change, as UTF-8. */
export function changeLines(changes: LineFields[]): Uint8Array {
  const out = new JsonWriter()
  out.reserve(changes.reduce((size, { bytes }) => size + USUAL_FIELDS_SIZE + (bytes?.length ?? 0), 0))
  for (const change of changes) {
    const start = out.length
    if (writeDirectly(out, change)) continue
    out.length = start
    out.write(encodeText(changeLine(change)))
  }
  return out.view()
}

/** The `changeLines` that create each record in the batch, with no object made for one. */
export function createdLines(
  batch: Uint8Array,
  { did, rev }: Partial<Pick<Commit, 'did' | 'rev'>> = {},
): Uint8Array {
  return recordLines(batch, did, { action: 'create', did, rev })
}

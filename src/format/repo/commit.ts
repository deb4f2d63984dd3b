import { isValidDid } from '@atproto/syntax'
import { allocate, compare, spanOf } from '../bytes/buffers.ts'
import { decodeMap, headSize, MAP, putHead, readHead, skipItem, TEXT } from '../bytes/cbor.ts'
import { digestOfLink, formatCid, LINK_SIZE, linkBytes } from '../bytes/cid.ts'
import { type Digest, sha256 } from '../bytes/digest.ts'
import { encodeText } from '../bytes/text.ts'
import { FormatError } from '../errors.ts'
import { commitTooLarge, MAX_COMMIT_SIZE } from './limits.ts'
import { isRev } from './rev.ts'

export interface Commit {
  did: string
  /** Version 2 commits have none. */
  rev: string | undefined
  version: number
  signature: Uint8Array
  root: Digest
  digest: Digest
  cid: string
  /** The block, as signed. */
  bytes: Uint8Array
  /** The block without `data`, as a STAR header holds it. */
  partial: Uint8Array
  /** The block without `sig`: what the signature covers. */
  unsigned: Uint8Array
}

const DATA = Uint8Array.of(TEXT | 4, ...encodeText('data'))
const SIG = Uint8Array.of(TEXT | 3, ...encodeText('sig'))

/** The limit is on the partial commit, so that the same commits are valid in every format. */
export const MAX_FULL_COMMIT_SIZE = MAX_COMMIT_SIZE + DATA.length + LINK_SIZE + 1

/** Fields are moved as bytes and never encoded again, so unknown ones stay exactly as they were signed. */
interface Field {
  key: Uint8Array
  value: Uint8Array
}

function invalid(reason: string): FormatError {
  return new FormatError('InvalidCommit', `the commit ${reason}`)
}

function order(a: Uint8Array, b: Uint8Array): number {
  return compare(spanOf(a), spanOf(b))
}

function split(bytes: Uint8Array): Field[] {
  const count = readHead(bytes, 0, MAP)
  const fields: Field[] = []
  for (let at = headSize(count); fields.length < count;) {
    const keyEnd = skipItem(bytes, at)
    const end = skipItem(bytes, keyEnd)
    const key = bytes.subarray(at, keyEnd)
    const previous = fields.at(-1)
    if (previous && order(previous.key, key) >= 0) throw invalid('has its fields out of canonical order')
    fields.push({ key, value: bytes.subarray(keyEnd, end) })
    at = end
  }
  return fields
}

function join(fields: Field[]): Uint8Array {
  const size = fields.reduce(
    (sum, { key, value }) => sum + key.length + value.length,
    headSize(fields.length),
  )
  const bytes = allocate(size)
  let at = putHead(bytes, 0, MAP, fields.length)
  for (const { key, value } of fields) {
    bytes.set(key, at)
    bytes.set(value, at + key.length)
    at += key.length + value.length
  }
  return bytes
}

export function decodeCommit(bytes: Uint8Array): Record<string, unknown> {
  if (bytes.length > MAX_FULL_COMMIT_SIZE) throw commitTooLarge()
  return decodeMap(bytes, 'InvalidCommit', 'the commit')
}

export function parseCommit(block: Uint8Array): Commit {
  const bytes = new Uint8Array(block)
  const { did, rev, version, sig, data, prev } = decodeCommit(bytes)
  if (!isValidDid(did)) throw invalid('has no valid "did"')
  if (version !== 2 && version !== 3) throw invalid('is not of version 2 or 3')
  if (!(isRev(rev) || (rev === undefined && version === 2))) {
    throw invalid('has no valid "rev"')
  }
  if (!(sig instanceof Uint8Array)) throw invalid('has no "sig"')
  if (prev !== undefined && typeof prev !== 'object') throw invalid('has a "prev" that is not a CID')
  const root = digestOfLink(data)
  if (root === undefined) throw invalid('has no "data" link to a DAG-CBOR, SHA-256 block')

  const fields = split(bytes)
  const without = (name: Uint8Array): Uint8Array => join(fields.filter(({ key }) => order(key, name) !== 0))
  const partial = without(DATA)
  if (partial.length > MAX_COMMIT_SIZE) throw commitTooLarge()
  const digest = sha256(bytes)
  return {
    did,
    rev,
    version,
    signature: sig,
    root,
    digest,
    cid: formatCid(digest),
    bytes,
    partial,
    unsigned: without(SIG),
  }
}

/** Puts `data` back into a partial commit. */
export function completeCommit(partial: Uint8Array, root: Digest): Commit {
  if ('data' in decodeCommit(partial)) throw invalid('holds a "data" field, which this header must leave out')
  const fields = [...split(partial), { key: DATA, value: linkBytes(root) }]
  return parseCommit(join(fields.sort((a, b) => order(a.key, b.key))))
}

export function requireCommit(commit: Commit | undefined, purpose: string): Commit {
  if (commit) return commit
  throw new FormatError(
    'NoCommit',
    `the archive is a slice with no signed commit, and ${purpose} needs the whole repo with its commit`,
  )
}

export function requireAccount(commit: Commit, did: string): void {
  if (commit.did !== did) {
    throw new FormatError('WrongAccount', `commit ${commit.cid} belongs to ${commit.did}, not to ${did}`)
  }
}

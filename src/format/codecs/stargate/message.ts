import { encode } from '@ipld/dag-cbor'
import { decodeMap, isMap } from '../../bytes/cbor.ts'
import { digestOfLink, toCid } from '../../bytes/cid.ts'
import type { Digest } from '../../bytes/digest.ts'
import { FormatError } from '../../errors.ts'

export const STARGATE_MEDIA_TYPE = 'application/vnd.ipld.car+stargate'

export const PRESENT = 'p'
export const NOT_SENT = 'n'
export const DUPLICATE = 'd'

export type Listing = [digest: Digest, status: string]

export interface Message {
  /** A Path message has segments. A DAG message has none, and is depth-first. */
  segments?: string[]
  blocks: Listing[]
}

export interface StarGateRequest {
  /** `[]`, `[collection]` or `[collection, rkey]`. */
  path: readonly string[]
  /** Records are listed, but not sent. */
  noLeaves: boolean
}

export function encodeMessage({ segments, blocks }: Message): Uint8Array {
  const blks = blocks.map(([digest, status]) => [toCid(digest), status])
  return encode(
    segments
      ? { knd: 'p', pth: { seg: segments, blks }, dag: null }
      : { knd: 'd', pth: null, dag: { ord: 'd', blks } },
  )
}

export function badResponse(reason: string): FormatError {
  return new FormatError('Malformed', `the StarGate response ${reason}`)
}

function decodeListing(item: unknown): Listing {
  const [link, status] = Array.isArray(item) && item.length === 2 ? (item as unknown[]) : []
  const digest = digestOfLink(link)
  if (digest === undefined || typeof status !== 'string') throw badResponse('lists a block wrongly')
  return [digest, status]
}

export function decodeMessage(bytes: Uint8Array): Message {
  const { knd, pth, dag } = decodeMap(bytes, 'Malformed', 'a StarGate message')
  if (knd === 'd' && pth === null && isMap(dag) && dag.ord === 'd' && Array.isArray(dag.blks)) {
    return { blocks: dag.blks.map(decodeListing) }
  }
  if (knd === 'p' && dag === null && isMap(pth) && Array.isArray(pth.seg) && Array.isArray(pth.blks)) {
    const segments = (pth.seg as unknown[]).filter((segment) => typeof segment === 'string')
    if (segments.length === pth.seg.length) return { segments, blocks: pth.blks.map(decodeListing) }
  }
  throw badResponse('has a block that is not a Path or depth-first DAG message where one is due')
}

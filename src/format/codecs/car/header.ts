import { encode } from '@ipld/dag-cbor'
import { ByteWriter, concat, matchesAt, spanOf } from '../../bytes/buffers.ts'
import { decodeMap } from '../../bytes/cbor.ts'
import { digestOfLink, formatCid, LINK_PREFIX, toCid } from '../../bytes/cid.ts'
import { type Digest, DIGEST_SIZE, digestAt, digestBytes } from '../../bytes/digest.ts'
import { drain, Input } from '../../bytes/input.ts'
import { encodeText } from '../../bytes/text.ts'
import { FormatError } from '../../errors.ts'

const MAX_HEADER_SIZE = 16 << 10
const V2_PRAGMA = Uint8Array.of(0x0a, 0xa1, 0x67, ...encodeText('version'), 0x02)
const V2_HEADER_SIZE = V2_PRAGMA.length + 40

/** What stands before and after the root's digest in the header that nearly every repo has. */
const USUAL = {
  before: Uint8Array.of(0x3a, 0xa2, 0x65, ...encodeText('roots'), 0x81, ...LINK_PREFIX),
  after: Uint8Array.of(0x67, ...encodeText('version'), 0x01),
}
const USUAL_SIZE = USUAL.before.length + DIGEST_SIZE + USUAL.after.length

/** Whether the bytes begin like a CAR: a length, then a map with a key that is "roots" or "version". */
export function looksLikeCar(head: Uint8Array): boolean {
  if (matchesAt(head, 0, USUAL.before)) return true
  const map = head[0] < 0x80 ? 1 : 2
  return (
    head[map] >= 0xa1 &&
    head[map] <= 0xb7 &&
    /eroots|gversion/.test(String.fromCharCode(...head.subarray(map, 100)))
  )
}

export function carHeader(roots: Digest[]): Uint8Array {
  if (roots.length === 1) return concat([USUAL.before, digestBytes(roots[0]), USUAL.after])
  const out = new ByteWriter()
  out.prefixed(spanOf(encode({ roots: roots.map(toCid), version: 1 })))
  return out.take()
}

/** A CARv2 wraps a CARv1 between a header and an index. */
async function* v2Payload(input: Input): AsyncGenerator<Uint8Array, void> {
  const header = new DataView((await input.read(V2_HEADER_SIZE, 'the CARv2 header')).buffer)
  const offset = Number(header.getBigUint64(V2_PRAGMA.length + 16, true))
  const size = Number(header.getBigUint64(V2_PRAGMA.length + 24, true))
  if (offset < V2_HEADER_SIZE) throw new FormatError('Malformed', 'the CARv2 payload overlaps its header')
  await drain(input.take(offset - V2_HEADER_SIZE, 'the CARv2 padding'))
  yield* input.take(size, 'the CARv2 payload')
  await drain(input.rest())
}

export interface CarHeader {
  /** The first root, which in a repo is the commit. */
  root: Digest | undefined
  /** The input, now at the first block. */
  body: Input
}

/** The root, if the bytes at hand begin with the usual header. */
function usualRootIn({ bytes, at, available }: Input): Digest | undefined {
  const rootAt = at + USUAL.before.length
  const isUsual =
    available >= USUAL_SIZE &&
    matchesAt(bytes, at, USUAL.before) &&
    matchesAt(bytes, rootAt + DIGEST_SIZE, USUAL.after)
  return isUsual ? digestAt(bytes, rootAt) : undefined
}

/** Whether the input is a CAR whose header is the usual one, with this root. It is left unread. */
export async function beginsWithRoot(input: Input, cid: string): Promise<boolean> {
  await input.peek(USUAL_SIZE)
  const root = usualRootIn(input)
  return root !== undefined && formatCid(root) === cid
}

export async function readCarHeader(input: Input): Promise<CarHeader> {
  const isV2 = matchesAt(await input.peek(V2_PRAGMA.length), 0, V2_PRAGMA)
  const usualRoot = usualRootIn(input)
  if (usualRoot !== undefined) {
    input.at += USUAL_SIZE
    return { root: usualRoot, body: input }
  }
  const body = isV2 ? new Input(v2Payload(input)) : input
  const length = await body.varint('the CAR header')
  if (length > MAX_HEADER_SIZE) {
    throw new FormatError('Malformed', `the CAR header is over the limit of ${MAX_HEADER_SIZE} bytes`)
  }
  const { version, roots } = decodeMap(
    await body.read(length, 'the CAR header'),
    'Malformed',
    'the CAR header',
  )
  if (version !== 1 || !Array.isArray(roots)) {
    throw new FormatError('Malformed', 'the CAR header is not {roots, version: 1}')
  }
  const root = digestOfLink(roots[0])
  if (roots.length > 0 && root === undefined) {
    throw new FormatError('Malformed', "the CAR's root is not a DAG-CBOR, SHA-256 CID, so it is not a repo")
  }
  return { root, body }
}

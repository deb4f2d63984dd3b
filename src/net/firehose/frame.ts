import { matchesAt } from '../../format/bytes/buffers.ts'
import {
  argumentSize,
  ARRAY,
  BYTES,
  decodeCbor,
  FALSE,
  MAP,
  readHead,
  TAG,
  TEXT,
  TRUE,
  UNSIGNED,
} from '../../format/bytes/cbor.ts'
import { formatCid, LINK_PREFIX } from '../../format/bytes/cid.ts'
import { digestAt } from '../../format/bytes/digest.ts'

/** No field that is read is longer, bar the blocks and the operations. */
const MAX_FIELD_SIZE = 2100
const MAX_FIELDS = 64
/** Each operation of a commit decodes to five objects at most, and a commit may have 200. */
const SPARE_OBJECTS = 10_000

function malformed(): Error {
  return new Error('a frame is not valid CBOR')
}

/** Most fields are a short ASCII text, a small number or a boolean. Undefined for any other value. */
function plainValueAt(bytes: Buffer, start: number, end: number): string | number | boolean | undefined {
  if (bytes[start] === TRUE || bytes[start] === FALSE) return bytes[start] === TRUE
  const number = readHead(bytes, start, UNSIGNED)
  if (number >= 0) return number
  const length = readHead(bytes, start, TEXT)
  if (length < 0) return undefined
  for (let at = end - length; at < end; at++) if (bytes[at] >= 0x80) return undefined
  return bytes.toString('latin1', end - length, end)
}

/** The top level of a CBOR map. Its values are only stepped over, and decoded if they are asked for. */
export class Fields {
  /** Where the map ends. */
  end: number
  readonly #bytes: Buffer
  readonly #spans = new Map<string, [start: number, end: number]>()

  constructor(bytes: Buffer, start: number) {
    this.#bytes = bytes
    this.end = start
    if ((bytes[start] & 0xe0) !== MAP) throw malformed()
    const count = this.#head()
    if (count > MAX_FIELDS) throw malformed()
    for (let field = 0; field < count; field++) {
      if ((bytes[this.end] & 0xe0) !== TEXT) throw malformed()
      const length = this.#head()
      const name = bytes.toString('latin1', this.end, this.end + Math.min(length, 20))
      const value = (this.end += length)
      this.#skip()
      this.#spans.set(name, [value, this.end])
    }
  }

  get(name: string, maxSize = MAX_FIELD_SIZE): unknown {
    const span = this.#spans.get(name)
    if (!span || span[1] - span[0] > maxSize) return undefined
    return plainValueAt(this.#bytes, ...span) ?? decodeCbor(this.#bytes.subarray(...span), SPARE_OBJECTS)
  }

  text(name: string): string | undefined {
    const value = this.get(name)
    return typeof value === 'string' ? value : undefined
  }

  /** The text of a link to a record, a node or a commit. */
  link(name: string): string | undefined {
    const [start] = this.#spans.get(name) ?? []
    const isLink = start !== undefined && matchesAt(this.#bytes, start, LINK_PREFIX)
    return isLink ? formatCid(digestAt(this.#bytes, start + LINK_PREFIX.length)) : undefined
  }

  /** A view of a byte string. */
  bytes(name: string): Uint8Array | undefined {
    const [start, end] = this.#spans.get(name) ?? []
    if (start === undefined || (this.#bytes[start] & 0xe0) !== BYTES) return undefined
    return this.#bytes.subarray(start + 1 + argumentSize(this.#bytes[start]), end)
  }

  #head(): number {
    const head = this.#bytes[this.end++]
    const size = argumentSize(head)
    if (size > 8 || this.end + size > this.#bytes.length) throw malformed()
    let value = size === 0 ? head & 0x1f : 0
    for (let index = 0; index < size; index++) value = value * 256 + this.#bytes[this.end++]
    return value
  }

  #skip(): void {
    for (let items = 1; items > 0; items--) {
      const major = this.#bytes[this.end] & 0xe0
      const value = this.#head()
      if (major === BYTES || major === TEXT) this.end += value
      else items += major === ARRAY ? value : major === MAP ? 2 * value : Number(major === TAG)
      if (items - 1 > this.#bytes.length - this.end) throw malformed()
    }
  }
}

/** A frame of `subscribeRepos` is a header and a body. Throws if it is not. */
export function readFrame(bytes: Buffer): { op: unknown; type: string | undefined; body: Fields } {
  const header = new Fields(bytes, 0)
  return { op: header.get('op'), type: header.text('t'), body: new Fields(bytes, header.end) }
}

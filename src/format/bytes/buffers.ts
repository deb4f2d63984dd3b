const NO_BYTES = new Uint8Array(0)

/** A run of bytes inside a larger buffer. Hot loops refill one span instead of making a view for each record. */
export class Span {
  bytes: Uint8Array = NO_BYTES
  start = 0
  end = 0

  set(bytes: Uint8Array, start: number, end: number): this {
    this.bytes = bytes
    this.start = start
    this.end = end
    return this
  }

  get length(): number {
    return this.end - this.start
  }

  view(): Uint8Array {
    return this.bytes.subarray(this.start, this.end)
  }
}

export function spanOf(bytes: Uint8Array): Span {
  return new Span().set(bytes, 0, bytes.length)
}

export function commonPrefix(a: Span, b: Span): number {
  const { bytes: left, start: leftStart } = a
  const { bytes: right, start: rightStart } = b
  const most = Math.min(a.length, b.length)
  let shared = 0
  while (shared < most && left[leftStart + shared] === right[rightStart + shared]) shared++
  return shared
}

/** Lexicographic order: negative when `a` sorts first. */
export function compare(a: Span, b: Span): number {
  const shared = commonPrefix(a, b)
  if (shared === a.length || shared === b.length) return a.length - b.length
  return a.bytes[a.start + shared] - b.bytes[b.start + shared]
}

export function matchesAt(bytes: Uint8Array, at: number, expected: ArrayLike<number>): boolean {
  for (let index = 0; index < expected.length; index++)
    if (bytes[at + index] !== expected[index]) return false
  return true
}

/** Below this length a loop copies faster than `set`, which needs a view made for it. */
const SHORT_COPY = 40

export function copyBytes(from: Uint8Array, start: number, end: number, to: Uint8Array, at: number): void {
  if (end - start > SHORT_COPY) to.set(from.subarray(start, end), at)
  else for (let index = start; index < end; index++) to[at++] = from[index]
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((total, part) => total + part.length, 0))
  let at = 0
  for (const part of parts) {
    whole.set(part, at)
    at += part.length
  }
  return whole
}

/** Producers pause and hand their output on once they hold this much. */
export const BATCH_SIZE = 256 << 10

const SLAB = { size: 16 << 10, largestPart: 2 << 10 }
let slab = new ArrayBuffer(0)
let slabUsed = 0

/** Zeroed bytes. Small ones share a buffer, as making and collecting one takes longer than a small repo's use of it. */
export function allocate(size: number): Uint8Array {
  if (size > SLAB.largestPart) return new Uint8Array(size)
  if (slabUsed + size > slab.byteLength) {
    slab = new ArrayBuffer(SLAB.size)
    slabUsed = 0
  }
  slabUsed += size
  return new Uint8Array(slab, slabUsed - size, size)
}

/** A growing buffer that is reused from batch to batch. */
export class ByteWriter {
  bytes: Uint8Array = NO_BYTES
  length = 0

  reserve(more: number): void {
    if (this.length + more <= this.bytes.length) return
    const grown = allocate(Math.max(this.bytes.length * 2, this.length + more, 512))
    if (this.length > 0) grown.set(this.bytes.subarray(0, this.length))
    this.bytes = grown
  }

  byte(value: number): void {
    this.reserve(1)
    this.bytes[this.length++] = value
  }

  varint(value: number): void {
    this.reserve(5)
    for (; value >= 0x80; value >>>= 7) this.bytes[this.length++] = (value & 0x7f) | 0x80
    this.bytes[this.length++] = value
  }

  copy(from: Uint8Array, start: number, end: number): void {
    this.reserve(end - start)
    copyBytes(from, start, end, this.bytes, this.length)
    this.length += end - start
  }

  write(bytes: Uint8Array): void {
    this.reserve(bytes.length)
    this.bytes.set(bytes, this.length)
    this.length += bytes.length
  }

  /** Writes the span behind its length as a varint. */
  prefixed(span: Span): void {
    this.varint(span.length)
    this.copy(span.bytes, span.start, span.end)
  }

  view(): Uint8Array {
    return this.bytes.subarray(0, this.length)
  }

  /** A copy of all that was written. The writer starts again from empty. */
  take(): Uint8Array {
    const taken = this.bytes.slice(0, this.length)
    this.length = 0
    return taken
  }
}

/** Frees bytes that nothing else refers to, if they have a buffer to themselves. A collection might be long in coming. */
export function free(bytes: Uint8Array): void {
  if (bytes.length > 0 && bytes.length === bytes.buffer.byteLength) (bytes.buffer as ArrayBuffer).transfer(0)
}

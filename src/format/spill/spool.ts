import { ByteWriter, copyBytes, type Span } from '../bytes/buffers.ts'
import { ReadAhead } from './read-ahead.ts'
import type { Scratch, SpillFile } from './scratch.ts'

/** An append-only run of bytes, held in pages while the budget lasts and in a spill file after that. */
export class Spool {
  length = 0
  readonly #scratch: Scratch
  readonly #pageSize: number
  /** A page that was spilled leaves a gap here. The last one is always in memory. */
  #pages: (Uint8Array | undefined)[] = []
  #file: SpillFile | undefined
  readonly #joined = new ByteWriter()

  constructor(scratch: Scratch) {
    this.#scratch = scratch
    this.#pageSize = scratch.pageSize
  }

  append(bytes: Uint8Array, start = 0, end = bytes.length): void {
    while (start < end) {
      const index = Math.floor(this.length / this.#pageSize)
      const at = this.length - index * this.#pageSize
      const count = Math.min(end - start, this.#pageSize - at)
      copyBytes(bytes, start, start + count, this.#pages[index] ?? this.#addPage(), at)
      start += count
      this.length += count
    }
  }

  #addPage(): Uint8Array {
    const last = this.#pages.length - 1
    let page = this.#pages[last]
    if (page && !this.#scratch.hasPage && (this.#file ??= this.#openFile())) {
      this.#file.write(page, last * this.#pageSize)
      this.#pages[last] = undefined
    } else page = this.#scratch.takePage()
    this.#pages.push(page)
    return page
  }

  #openFile(): SpillFile | undefined {
    const file = this.#scratch.openFile?.()
    return file && new ReadAhead(file, this.#pageSize)
  }

  /** Points `out` at the bytes, copying only if they are not in one page. It holds until the next call. */
  read(offset: number, length: number, out: Span): void {
    const index = Math.floor(offset / this.#pageSize)
    // An offset may be held as a float. One such in a span would make V8 hold those of every span so.
    const at = (offset - index * this.#pageSize) | 0
    const page = this.#pages[index]
    if (page !== undefined && at + length <= this.#pageSize) {
      out.set(page, at, at + length)
      return
    }
    this.#joined.reserve(length)
    this.copyTo(this.#joined.bytes, offset, length)
    out.set(this.#joined.bytes, 0, length)
  }

  /** Reads the first cache lines at each offset, only to have them in the processor's cache. */
  touch(offsets: Int32Array, count: number): number {
    const pages = this.#pages
    const mask = this.#pageSize - 1
    const shift = 32 - Math.clz32(mask)
    let bits = 0
    for (let index = 0; index < count; index++) {
      const page = pages[offsets[index] >>> shift]
      const at = Math.min(offsets[index] & mask, mask - 256)
      if (page) bits |= page[at] | page[at + 64] | page[at + 128] | page[at + 192] | page[at + 256]
    }
    return bits
  }

  copyTo(into: Uint8Array, offset: number, length: number): void {
    for (let done = 0; done < length;) {
      const index = Math.floor((offset + done) / this.#pageSize)
      const at = (offset + done - index * this.#pageSize) | 0
      const count = Math.min(length - done, this.#pageSize - at)
      const page = this.#pages[index]
      if (page) copyBytes(page, at, at + count, into, done)
      else this.#file?.read(into, done, count, offset + done)
      done += count
    }
  }

  /** Empties the spool. It can be filled again. */
  clear(): void {
    this.length = 0
    if (this.#pages.length > 1) this.close()
  }

  close(): void {
    for (const page of this.#pages) if (page) this.#scratch.returnPage(page)
    this.#pages = []
    this.#file?.close()
    this.#file = undefined
  }
}

/** A list of batches in a spool, which several shelves may share. */
export class Shelf {
  readonly #spool: Spool
  readonly #batches: { offset: number; length: number }[] = []

  constructor(spool: Spool) {
    this.#spool = spool
  }

  /** A batch joins a small one before it, so that a trickle of input makes no long list. */
  add(batch: Uint8Array): void {
    if (batch.length === 0) return
    const last = this.#batches.at(-1)
    if (last && last.length < 64 << 10 && last.offset + last.length === this.#spool.length) {
      last.length += batch.length
    } else this.#batches.push({ offset: this.#spool.length, length: batch.length })
    this.#spool.append(batch)
  }

  /** The batches in order, each in the same reused buffer. */
  *borrow(order: 'forwards' | 'backwards' = 'forwards'): Generator<Uint8Array, void> {
    const buffer = new ByteWriter()
    for (const { offset, length } of order === 'forwards' ? this.#batches : [...this.#batches].reverse()) {
      buffer.reserve(length)
      this.#spool.copyTo(buffer.bytes, offset, length)
      yield buffer.bytes.subarray(0, length)
    }
  }

  *copies(): Generator<Uint8Array, void> {
    for (const batch of this.borrow()) yield batch.slice()
  }
}

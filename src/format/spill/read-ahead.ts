import { copyBytes } from '../bytes/buffers.ts'
import type { SpillFile } from './scratch.ts'

/** Some fifty blocks. A longer stretch would cost more where one is read in vain. */
const STRETCH_SIZE = 16 << 10
const SLOTS = 32

/**
 * Reads a spool's file a stretch at a time where its reads lie close together. A PDS exports the newest commit's blocks
 * first, so a walk in key order goes backwards through the file, and finds dozens of blocks in each stretch. A stretch is
 * read only when it is wanted a second time, so blocks in random order seldom cost more than a small read each.
 */
export class ReadAhead implements SpillFile {
  readonly #file: SpillFile
  readonly #stretchSize: number
  /** For each slot, the number of the stretch that was last wanted there, and of the one that it holds. */
  readonly #wanted = new Float64Array(SLOTS).fill(-1)
  readonly #held = new Float64Array(SLOTS).fill(-1)
  #bytes: Uint8Array | undefined

  /** The file has to be written in whole pages, each of them once. No read may go past a page's end. */
  constructor(file: SpillFile, pageSize: number) {
    this.#file = file
    this.#stretchSize = Math.min(STRETCH_SIZE, pageSize)
  }

  write(bytes: Uint8Array, position: number): void {
    this.#file.write(bytes, position)
  }

  read(into: Uint8Array, at: number, length: number, position: number): void {
    const size = this.#stretchSize
    const stretch = Math.floor(position / size)
    const slot = stretch % SLOTS
    const start = (position - stretch * size) | 0
    const isHeld = this.#held[slot] === stretch
    if (start + length > size || !(isHeld || this.#wanted[slot] === stretch)) {
      this.#wanted[slot] = stretch
      return this.#file.read(into, at, length, position)
    }
    const bytes = (this.#bytes ??= new Uint8Array(SLOTS * size))
    if (!isHeld) {
      this.#held[slot] = -1
      this.#file.read(bytes, slot * size, size, stretch * size)
      this.#held[slot] = stretch
    }
    copyBytes(bytes, slot * size + start, slot * size + start + length, into, at)
  }

  close(): void {
    this.#file.close()
  }
}

import { BATCH_SIZE } from '../../format/bytes/buffers.ts'
import type { SpillFile } from '../../format/spill/scratch.ts'
import { discarded } from './tuning.ts'

const IN_MEMORY = 16 << 10

/** Takes in a download while its job waits for a permit, and keeps it on disk. Once it is read, the rest comes straight through. */
export class Backlog {
  /** The download's size, once all of it is here. */
  readonly arrived: Promise<number>
  readonly #source: AsyncIterator<Uint8Array, void>
  readonly #openFile: () => SpillFile
  #head: Uint8Array[] = []
  #file: SpillFile | undefined
  #size = 0
  #wanted = false
  #closed = false
  readonly #gathering: Promise<boolean>

  constructor(chunks: AsyncIterable<Uint8Array, void>, openFile: () => SpillFile) {
    this.#source = chunks[Symbol.asyncIterator]()
    this.#openFile = openFile
    this.#gathering = this.#gather()
    this.arrived = this.#gathering.then(() => this.#size)
    this.arrived.catch(() => undefined)
  }

  /** A chunk is valid until the next one is asked for. */
  async *read(): AsyncGenerator<Uint8Array, void> {
    this.#wanted = true
    let position = 0
    let buffer: Uint8Array | undefined
    // The chunk that was being waited for joins the backlog, so that is emptied both before it and after.
    for (const last of [false, true]) {
      if (last && (await this.#gathering) && position === this.#size) return
      while (position < this.#size && !this.#closed) {
        let chunk = this.#head.shift()
        if (!chunk) {
          chunk = (buffer ??= new Uint8Array(BATCH_SIZE)).subarray(0, this.#size - position)
          this.#file?.read(chunk, 0, chunk.length, position)
        }
        position += chunk.length
        yield chunk
      }
    }
    this.close()
    for (let next = await this.#source.next(); !next.done; next = await this.#source.next()) yield next.value
  }

  close(): void {
    this.#closed = true
    this.#file?.close()
    this.#file = undefined
  }

  /** Resolves to whether the download has ended. */
  async #gather(): Promise<boolean> {
    while (!this.#wanted) {
      const { done, value } = await this.#source.next()
      if (done || this.#closed) return true
      if (!this.#file && (this.#wanted || this.#size + value.length <= IN_MEMORY))
        this.#head.push(new Uint8Array(value))
      else (this.#file ??= this.#openFile()).write(value, this.#size)
      this.#size += value.length
      discarded(value.length)
    }
    return false
  }
}

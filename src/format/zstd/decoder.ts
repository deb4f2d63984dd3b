// zstd in JavaScript. fzstd decodes, but accepts much that the reference decoder refuses, so the rest is checked here.
import { Decompress } from 'fzstd'
import { Input } from '../bytes/input.ts'
import { badCompression } from '../errors.ts'
import { CHECKSUM_SIZE, type Frame, MAX_FILE_WINDOW, peekBlock, zstdFrames } from './frames.ts'
import type { FseTable } from './fse.ts'
import { blocksIn, COMPRESSED, littleEndian, MAX_BLOCK_SIZE } from './layout.ts'
import { sequencesOfBlock } from './sequences.ts'
import { Xxh64 } from './xxh64.ts'

const WHAT = 'a zstd frame'

/** Decodes one frame, a whole block at a time. */
class FrameDecoder {
  readonly #frame: Frame
  readonly #output: Uint8Array[] = []
  readonly #decoder = new Decompress((chunk) => this.#take(chunk))
  readonly #hash = new Xxh64()
  readonly #tables: FseTable[] = []
  /** How many bytes the blocks so far stand for. */
  #size = 0

  constructor(frame: Frame, header: Uint8Array) {
    if (frame.needsDictionary) throw new Error('a frame needs a dictionary')
    this.#frame = frame
    this.#decoder.push(header)
  }

  block(bytes: Uint8Array): Uint8Array[] {
    const [{ type, size, content }] = blocksIn(bytes)
    if (size > Math.min(this.#frame.window, MAX_BLOCK_SIZE)) throw new Error('a block is too large')
    this.#decoder.push(bytes)
    this.#size = type === COMPRESSED ? this.#checkSequences(content) : this.#size + size
    return this.#output.splice(0)
  }

  end(checksum: Uint8Array): Uint8Array[] {
    const { contentSize = this.#size, hasChecksum } = this.#frame
    this.#decoder.push(checksum, true)
    if (this.#size !== contentSize)
      throw new Error(`a frame holds ${this.#size} bytes, and its header says ${contentSize}`)
    if (hasChecksum && Number(this.#hash.digest() & 0xffffffffn) !== littleEndian(checksum, 0, CHECKSUM_SIZE))
      throw new Error('a frame fails its checksum')
    return this.#output
  }

  #take(chunk: Uint8Array): void {
    if (this.#frame.hasChecksum) this.#hash.update(chunk)
    this.#output.push(chunk)
  }

  /** Reads the block's sequences to their end, and gives the size of the frame so far. */
  #checkSequences(block: Uint8Array): number {
    const sequences = sequencesOfBlock(block, this.#size, this.#tables)
    for (let next = sequences.next(); ; next = sequences.next()) {
      if (next.done) return next.value
      if (next.value.offsetValue - 3 > next.value.at) throw new Error('a match begins before its frame does')
    }
  }
}

function decoding<T>(step: () => T): T {
  try {
    return step()
  } catch (cause) {
    throw badCompression('zstd', cause)
  }
}

export async function* unzstd(source: Input): AsyncGenerator<Uint8Array, void> {
  for await (const frame of zstdFrames(source, MAX_FILE_WINDOW)) {
    const input = new Input(frame.chunks)
    const header = await input.read(frame.headerSize, WHAT)
    const decoder = decoding(() => new FrameDecoder(frame, header))
    for (let isLast = false; !isLast;) {
      const next = await peekBlock(input)
      const block = await input.read(next.length, WHAT)
      yield* decoding(() => decoder.block(block))
      isLast = next.isLast
    }
    const checksum = await input.read(frame.hasChecksum ? CHECKSUM_SIZE : 0, WHAT)
    yield* decoding(() => decoder.end(checksum))
  }
}

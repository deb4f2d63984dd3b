// Where `sync --changes` writes when that is no file.
import { fstatSync, writeSync } from 'node:fs'
import { sleep } from '../runtime/clock.ts'
import { codeOf } from '../runtime/errors.ts'
import { concat } from '../format/bytes/buffers.ts'
import type { ChangeSink } from '../sync/deliver.ts'

const NEWLINE = 0x0a
/** More than a pipe and its reader's buffers hold. */
const UNREAD = 1 << 20
/** How long a reader gets to close the pipe before the last line shows whether it has. */
const LAST_LOOK = 300

type Output = NodeJS.WritableStream & { fd?: number | null }

/**
 * Writes to a pipe, whose reader may close it with lines unread. So lines count as kept only once far more has been
 * taken after them. At the end, one last write shows whether the reader is still there. That is a line which was held
 * back, or where no line may wait, the last one again.
 */
export class PipeLog implements ChangeSink {
  readonly #stream: Output
  readonly #isLive: boolean
  readonly #unkept: { end: number; onKept: () => void }[] = []
  #lastLine: Uint8Array = new Uint8Array(0)
  #given = 0
  #taken = 0

  constructor(stream: Output, isLive: boolean) {
    this.#stream = stream.on('error', () => undefined)
    this.#isLive = isLive
  }

  async write(lines: Uint8Array, onKept: () => void): Promise<void> {
    const cut = lines.lastIndexOf(NEWLINE, -2) + 1
    const bytes = this.#isLive ? lines : concat([this.#lastLine, lines.subarray(0, cut)])
    this.#lastLine = new Uint8Array(lines.subarray(cut))
    this.#given += lines.length
    await this.#send(bytes)
    this.#unkept.push({ end: this.#given, onKept })
    while (this.#unkept[0]?.end + UNREAD <= this.#taken) this.#unkept.shift()?.onKept()
  }

  async flush(): Promise<void> {
    if (this.#lastLine.length > 0) {
      await sleep(LAST_LOOK)
      if (!this.#isLive || !this.#showsItsReader()) await this.#send(this.#lastLine)
      this.#lastLine = new Uint8Array(0)
    }
    for (const { onKept } of this.#unkept.splice(0)) onKept()
  }

  async close(): Promise<void> {}

  /** A socket with no reader fails even a write of nothing, and a file or a terminal needs none. A true pipe shows nothing. */
  #showsItsReader(): boolean {
    const { fd } = this.#stream
    if (typeof fd !== 'number' || fstatSync(fd).isFIFO()) return false
    writeSync(fd, new Uint8Array(0))
    return true
  }

  async #send(bytes: Uint8Array): Promise<void> {
    const error = bytes.length > 0 && (await new Promise((resolve) => this.#stream.write(bytes, resolve)))
    if (error)
      throw codeOf(error) === 'ERR_STREAM_DESTROYED'
        ? Object.assign(new Error('broken pipe'), { code: 'EPIPE' })
        : (error as Error)
    this.#taken += bytes.length
  }
}

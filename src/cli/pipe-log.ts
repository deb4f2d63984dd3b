// Where `sync --changes` writes when that is no file.
import { fstatSync, writeSync } from 'node:fs'
import { addAbortSignal } from 'node:stream'
import { sleep } from '../runtime/clock.ts'
import { codeOf } from '../runtime/errors.ts'
import { openPipe } from '../runtime/files/named-pipe.ts'
import { concat } from '../format/bytes/buffers.ts'
import type { LineSink } from '../sync/deliver.ts'

const NEWLINE = 0x0a
/** More than a pipe and its reader's buffers hold. */
const UNREAD = 1 << 20
/** How long a reader gets to close the pipe before the last line shows whether it has. */
const LAST_LOOK = 300

type OutputStream = NodeJS.WritableStream & { fd?: number | null }

/**
 * Throws if a socket has lost its reader, which even an empty write shows. A file or a terminal needs no reader.
 * Returns false for a true pipe, where only a real write can tell.
 */
function probeReader({ fd }: OutputStream): boolean {
  if (typeof fd !== 'number' || fstatSync(fd).isFIFO()) return false
  writeSync(fd, new Uint8Array(0))
  return true
}

/**
 * Writes to a pipe, whose reader may close it with lines unread. So a line counts as kept only once the pipe has taken
 * far more after it, or if a final write shows that the reader is still there. The last line is held back for that
 * write. A live run cannot hold a line back, so it repeats the last one.
 */
export class PipeLog implements LineSink {
  readonly #output: Promise<OutputStream>
  readonly #closing = new AbortController()
  readonly #isLive: boolean
  readonly #unkept: { end: number; onKept: () => void }[] = []
  #lastLine: Uint8Array = new Uint8Array(0)
  #given = 0
  #taken = 0

  /** `target` is a stream, or the path of a named pipe, which may get its reader later. */
  constructor(target: OutputStream | string, isLive: boolean) {
    const { signal } = this.#closing
    this.#output =
      typeof target === 'string'
        ? openPipe(target, signal).then((pipe) => addAbortSignal(signal, pipe))
        : Promise.resolve(target.on('error', () => undefined))
    // The next write or flush reports it.
    this.#output.catch(() => undefined)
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

  /** Waits for a reader even with nothing to write, as one that came after the exit would wait for ever. */
  async flush(): Promise<void> {
    const output = await this.#output
    if (this.#lastLine.length > 0) {
      await sleep(LAST_LOOK)
      if (!this.#isLive || !probeReader(output)) await this.#send(this.#lastLine)
      this.#lastLine = new Uint8Array(0)
    }
    for (const { onKept } of this.#unkept.splice(0)) onKept()
  }

  close(): Promise<void> {
    return Promise.resolve(this.#closing.abort())
  }

  async #send(bytes: Uint8Array): Promise<void> {
    const output = await this.#output
    const error = bytes.length > 0 && (await new Promise((resolve) => output.write(bytes, resolve)))
    if (error)
      throw codeOf(error) === 'ERR_STREAM_DESTROYED'
        ? Object.assign(new Error('broken pipe'), { code: 'EPIPE' })
        : (error as Error)
    this.#taken += bytes.length
  }
}

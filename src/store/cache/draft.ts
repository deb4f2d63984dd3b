import { randomBytes } from 'node:crypto'
import type { Readable } from 'node:stream'
import { rethrowAsDiskError } from '../../runtime/errors.ts'
import { type Body, pullStream, Vanished } from './body.ts'
import { removeFile, type TemporaryFile } from './folder.ts'
import { Checksums, STRETCH_SIZE } from './trailer.ts'

/**
 * A temporary file that a job is still writing. Each reader follows it at its own pace, through the one
 * descriptor, which stays good when the file is renamed or deleted.
 */
export class Draft implements Body {
  /** Where the compressor flushes depends on timing, so this is random unless the writer knows better before any read. */
  etag = `"${randomBytes(16).toString('hex')}"`
  readonly length = undefined
  readonly checksums = new Checksums()
  readonly file: TemporaryFile
  /** Whether anyone has begun to read. From then on a failure cannot be hidden by a retry. */
  followed = false
  readonly #settled = Promise.withResolvers<number>()
  readonly finalLength = this.#settled.promise
  #outcome: { failure?: unknown } | undefined
  #users = 1
  #growth = Promise.withResolvers<void>()

  constructor(file: TemporaryFile) {
    this.file = file
  }

  async append(bytes: Uint8Array): Promise<void> {
    await this.file.handle.writeFile(bytes).catch(rethrowAsDiskError)
    this.checksums.add(bytes)
    this.#wake()
  }

  /** The writer's last call. Readers get the end of the stream, or the failure. */
  async settle(outcome: { failure?: unknown }): Promise<void> {
    await removeFile(this.file.path)
    this.#outcome = outcome
    this.#settled.resolve(this.checksums.length)
    this.#wake()
    this.#release()
  }

  read(): Promise<Readable> {
    if (this.#users === 0) return Promise.reject(new Vanished('the job has ended'))
    this.#users++
    this.followed = true
    let position = 0
    const next = async (): Promise<Uint8Array | null> => {
      while (position === this.checksums.length && !this.#outcome) await this.#growth.promise
      if (this.#outcome && 'failure' in this.#outcome) throw this.#outcome.failure
      if (position === this.checksums.length) return null
      const buffer = Buffer.allocUnsafeSlow(Math.min(STRETCH_SIZE, this.checksums.length - position))
      const { bytesRead } = await this.file.handle.read(buffer, 0, buffer.length, position)
      if (bytesRead === 0) throw new Vanished('a temporary file was cut short')
      position += bytesRead
      return buffer.subarray(0, bytesRead)
    }
    return Promise.resolve(pullStream(next, () => this.#release()))
  }

  #wake(): void {
    this.#growth.resolve()
    this.#growth = Promise.withResolvers()
  }

  #release(): void {
    if (--this.#users === 0) this.file.handle.close().catch(() => undefined)
  }
}

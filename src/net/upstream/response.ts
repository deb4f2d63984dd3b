import { type Coding, CODINGS } from '../../runtime/compression/compress.ts'
import { decodeAtOnce, decodeBody } from '../../runtime/compression/decompress.ts'
import { endOfTurn } from '../../runtime/concurrency/turn.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { concat } from '../../format/bytes/buffers.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { formatSize, parseJson, quote } from '../../format/bytes/text.ts'
import { FormatError } from '../../format/errors.ts'
import type { Answer } from './exchange.ts'

/** What a response needs from the client that made its call. */
export interface CallHooks {
  /** Turns whatever went wrong with the connection into an error that names the host. */
  explain(this: void, error: unknown): Error
  release(this: void): void
  onBytes(this: void, count: number): void
}

export function upstreamFailure(message: string, passing = false): GatewayError {
  return new GatewayError('UpstreamFailure', message, { passing })
}

/** Bytes that decode to nothing still take time, so others get the event loop after so many. */
const SLICE = 16 << 10

async function* inSlices(bytes: Uint8Array): AsyncGenerator<Uint8Array, void> {
  for (let at = 0; at < bytes.length; at += SLICE) {
    if (at > 0) await endOfTurn()
    yield bytes.subarray(at, at + SLICE)
  }
}

/** An answer whose body has yet to be read. It counts against its host's limit until it is closed. */
export class UpstreamResponse {
  /** What was asked for, after any redirects. */
  readonly url: URL
  readonly host: string
  readonly status: number
  readonly #data: Answer
  readonly #call: CallHooks
  #closed = false

  constructor(url: URL, data: Answer, call: CallHooks) {
    this.url = url
    this.host = url.host
    this.status = data.statusCode
    this.#data = data
    this.#call = call
  }

  readonly header = (name: string): string | undefined => {
    const value = this.#data.headers[name]
    return (Array.isArray(value) ? value.join(', ') : value)?.trim()
  }

  get coding(): Coding {
    const name = this.header('content-encoding')?.toLowerCase().replace(/^x-/, '') || 'identity'
    const coding = CODINGS.find((known) => known === name)
    if (coding) return coding
    this.close()
    throw upstreamFailure(`${this.host} answered in the content coding ${quote(name, 40)}, unasked`)
  }

  /** The body as it was sent, still in its `coding`. */
  async *body(): AsyncGenerator<Uint8Array, void> {
    try {
      for (let chunk; (chunk = await this.#read());) yield chunk
    } finally {
      this.close()
    }
  }

  /** Reads a small body whole, and closes the response. */
  async bytes(limit: number): Promise<Uint8Array> {
    const { host, coding } = this
    const parts: Uint8Array[] = []
    let size = 0
    const add = (chunk: Uint8Array): void => {
      if ((size += chunk.length) > limit)
        throw upstreamFailure(`the answer of ${host} is over the limit of ${formatSize(limit)}`)
      parts.push(chunk)
    }
    const takeAll = (): Uint8Array => {
      size = 0
      return parts.length === 1 ? (parts.pop() as Uint8Array) : concat(parts.splice(0))
    }
    try {
      for (let chunk; (chunk = await this.#read());) add(chunk)
      const sent = takeAll()
      const decoded = decodeAtOnce(sent, coding, limit)
      if (decoded) return decoded
      for await (const chunk of decodeBody(inSlices(sent), coding)) add(chunk)
      return takeAll()
    } catch (error) {
      throw error instanceof FormatError
        ? upstreamFailure(`${host} answered badly: ${error.message}`, true)
        : error
    } finally {
      this.close()
    }
  }

  /** The body if it is a JSON object. */
  async json(limit: number): Promise<Record<string, unknown> | undefined> {
    const bytes = await this.bytes(limit)
    try {
      const value = parseJson(bytes)
      return isMap(value) ? value : undefined
    } catch (error) {
      if (error instanceof FormatError) throw upstreamFailure(`${this.host} answered badly: ${error.message}`)
      return undefined
    }
  }

  /** The error for a status that says nothing about the account. `isXrpc` is whether the body was an XRPC error. */
  unexpected(subject: string, detail = '', isXrpc = false): GatewayError {
    const { host, status } = this
    const refusing = isXrpc && status < 500 && status !== 408
    return new GatewayError(
      'UpstreamFailure',
      `${host} answered HTTP ${status}${status === 508 ? ', a loop of gateways,' : detail} for ${subject}`,
      {
        status,
        passing: status >= 500 && status !== 501 && status !== 508,
        upstream: status === 503 ? 'down' : refusing ? 'refusing' : undefined,
      },
    )
  }

  async #read(): Promise<Uint8Array | undefined> {
    try {
      const chunk = await this.#data.body.read()
      if (chunk) this.#call.onBytes(chunk.length)
      return chunk
    } catch (error) {
      throw this.#call.explain(error)
    }
  }

  close(): void {
    if (this.#closed) return
    this.#closed = true
    this.#data.body.destroy()
    this.#call.release()
  }
}

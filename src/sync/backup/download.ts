// Streams blobs from their PDSes to the disk.
import type { Send } from '../../runtime/compression/packer.ts'
import { decodeBody } from '../../runtime/compression/decompress.ts'
import { HostLimiter } from '../../runtime/concurrency/host-limiter.ts'
import { GatewayError, hasCode } from '../../runtime/errors.ts'
import { writeDurably } from '../../runtime/files/durable.ts'
import { formatSize } from '../../format/bytes/text.ts'
import { FormatError } from '../../format/errors.ts'
import type { OpenRun } from '../folder/attachments.ts'
import { BATCH, Patience } from '../../net/upstream/patience.ts'
import { upstreamFailure, type UpstreamResponse } from '../../net/upstream/response.ts'
import type { Origin } from '../../net/upstream/xrpc.ts'
import { BlobCheck } from '../../store/backup/blob.ts'
import type { Wanted } from './links.ts'

/** Blobs at a time from one host, which leaves it room for repos. */
export const WIDTH = 8
/** How far a body of unknown length may run past the size that its record states, which can be wrong. */
const SLACK = 8 << 20
/** After so many of a host's blobs have failed in a row, each gets one try. */
const MAX_STREAK = 2 * WIDTH

interface Host {
  name: string
  /** How many of its blobs are fetched at a time. */
  width: number
  users: number
  /** The blobs that have failed in a row, by who failed: this host, or one that it redirected to. */
  streaks: Map<string, number>
}

export class Downloads {
  readonly #run: OpenRun
  readonly #maxSize: number
  /** Blobs count against another rate limit than repos do, so a pause for them need not hold up the repos. */
  readonly #patience: Patience
  readonly #hosts = new Map<string, Host>()
  readonly #limiter = new HostLimiter((name) => this.#hosts.get(name)?.width ?? 1)

  constructor(run: OpenRun, maxSize: number) {
    this.#run = run
    this.#maxSize = maxSize
    this.#patience = new Patience(BATCH, run.signal)
  }

  get pausedHosts(): string[] {
    return [...this.#hosts.keys()].filter((name) => this.#patience.widthOf(name) === 0)
  }

  /** Lends `use` a function that saves a blob and resolves to its size, or to undefined if the PDS says it has none. */
  async from<T>(
    origin: Origin,
    onBytes: (count: number) => void,
    use: (download: (blob: Wanted, path: string) => Promise<number | undefined>) => Promise<T>,
  ): Promise<T> {
    const name = new URL(origin.url).host
    // One call goes first, to learn how much is left of the rate limit.
    const host = this.#hosts.get(name) ?? { name, width: 1, users: 0, streaks: new Map<string, number>() }
    this.#hosts.set(name, host)
    host.users++
    try {
      return await use((blob, path) =>
        this.#persist(host, blob, () => this.#try(origin, host, blob, path, onBytes)),
      )
    } finally {
      if (--host.users === 0) this.#hosts.delete(name)
    }
  }

  async #persist(host: Host, { cid }: Wanted, attempt: () => Promise<number>): Promise<number | undefined> {
    const { name } = host
    let isPause = false
    let failing = name
    const streak = (): number => host.streaks.get(failing) ?? 0
    const mayRepeat = (): boolean => isPause || streak() < MAX_STREAK
    try {
      const size = await this.#patience.persist(
        { host: name, subject: cid, kind: 'download', mayRepeat },
        async () => {
          const release = await this.#limiter.acquire(name, this.#run.signal)
          try {
            this.#patience.requireAlive(name)
            return await attempt()
          } catch (error) {
            isPause = error instanceof GatewayError && error.retryAt !== undefined
            failing = (error instanceof GatewayError ? error.redirectedTo : undefined) ?? name
            throw error
          } finally {
            release()
          }
        },
      )
      host.streaks.clear()
      return size
    } catch (error) {
      // A CDN that the PDS redirects to does not speak for it.
      if (hasCode(error, 'NotFound') && error.witness === 'pds') return undefined
      host.streaks.set(failing, streak() + 1)
      throw error
    }
  }

  #resize(host: Host, width: number): void {
    host.width = Math.max(1, Math.min(width, WIDTH))
    this.#limiter.widthChanged(host.name)
  }

  async #try(
    origin: Origin,
    host: Host,
    blob: Wanted,
    path: string,
    onBytes: (count: number) => void,
  ): Promise<number> {
    const { fetcher, folder, signal } = this.#run
    const from = { ...origin, patience: this.#patience, signal }
    const response = await fetcher.xrpc.getBlob(from, blob.cid).catch((error: unknown) => {
      if (hasCode(error, 'NotFound')) this.#resize(host, host.width + 1)
      // The PDS has answered, and its other blobs must not wait in single file behind a silent site.
      if (error instanceof GatewayError && error.redirectedTo !== undefined && error.retryAt === undefined)
        this.#resize(host, WIDTH)
      throw error
    })
    // Calls that are under way may not have been counted yet, so the last of a limit is spent one call at a time.
    const remaining = parseInt(response.header('ratelimit-remaining') ?? '')
    this.#resize(host, Number.isNaN(remaining) ? WIDTH : remaining - WIDTH)
    const temporary = folder.temporaryFile()
    try {
      return await writeDurably(path, (send) => this.#receive(response, blob, send, onBytes), { temporary })
    } catch (error) {
      throw error instanceof FormatError
        ? upstreamFailure(`${response.host} answered badly: ${error.message}`, true)
        : error
    } finally {
      response.close()
    }
  }

  async #receive(
    response: UpstreamResponse,
    { cid, size }: Wanted,
    send: Send,
    onBytes: (count: number) => void,
  ): Promise<number> {
    const { host, coding } = response
    const length = Number(response.header('content-length')) || 0
    const limit = Math.min(this.#maxSize, Math.max(length, (size ?? Infinity) + SLACK))
    const requireWithin = (bytes: number, most: number): void => {
      if (bytes <= most) return
      throw upstreamFailure(
        limit === this.#maxSize
          ? `the answer of ${host} is over the limit of ${formatSize(limit)} (--max-blob-size)`
          : `the answer of ${host} runs far past the ${formatSize(size ?? 0)} that the record states`,
      )
    }
    const mostSent = coding === 'identity' ? limit : limit + SLACK
    requireWithin(length, mostSent)
    async function* body(): AsyncGenerator<Uint8Array, void> {
      let sent = 0
      for await (const chunk of response.body()) {
        onBytes(chunk.length)
        requireWithin((sent += chunk.length), mostSent)
        yield chunk
      }
    }
    const check = new BlobCheck(cid)
    for await (const chunk of decodeBody(body(), coding)) {
      check.add(chunk)
      requireWithin(check.size, limit)
      await send(chunk)
    }
    if (!check.holds())
      throw upstreamFailure(`the ${formatSize(check.size)} that ${host} sent do not match its CID`, true)
    return check.size
  }
}

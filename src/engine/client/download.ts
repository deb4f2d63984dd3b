// Fetches the version of a repo that is to take a saved one's place.
import { PROGRESS, type Slot } from '../../runtime/concurrency/scheduler.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Send } from '../../runtime/compression/packer.ts'
import { GatewayError, isAccountError } from '../../runtime/errors.ts'
import type { Target } from '../../runtime/files/output-file.ts'
import { verifyCommit } from '../../format/account/signature.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { FormatError, messageOf } from '../../format/errors.ts'
import { parseCommit } from '../../format/repo/commit.ts'
import { isFutureRev } from '../../format/repo/rev.ts'
import { type Session, signingKeyOf } from '../../net/identity/session.ts'
import { objectionOf, sourceOf } from '../../net/identity/standing.ts'
import { discarded } from '../../runtime/memory/tuning.ts'
import { mayFallBack } from '../../net/upstream/diffs.ts'
import { rejectionOf } from '../../net/upstream/rejection.ts'
import { upstreamFailure } from '../../net/upstream/response.ts'
import type { Origin } from '../../net/upstream/xrpc.ts'
import type { Run } from '../../runtime/workers/pool.ts'
import type { FoundCommit, Saved, SavedBase } from '../../runtime/workers/task.ts'
import type { Fetcher } from './fetcher.ts'
import { isLater, type Revision } from './replace.ts'

export interface DownloadRequest {
  collections: string[]
  target: Target
  signal?: AbortSignal
  /** Asks for a small repo's change lines too. */
  listsRecords?: boolean
  /** Passes over the gateway. */
  direct?: boolean
  /** A mirror that the operator has named, to ask in place of the PDS. */
  mirror?: Origin
  /** An earlier version of the account. Only the diff from its rev is asked for. */
  earlier?: Revision & SavedBase
  /** The key under which that version's signature has held, if any. */
  earlierKey?: string
  /** The latest version that has been saved, if that is not the earlier file's. */
  latest?: Revision
  /** The URL of the PDS that served it, if that is known. */
  servedBy?: string
  /** Asked if the earlier file's commit is still the current one: whether that file can stay as it is. */
  isUsable?(this: void): Promise<boolean> | boolean
  /** Sees the body as it is sent, and its length if that is known. */
  watch?(this: void, body: AsyncIterable<Uint8Array>, length: number | undefined): AsyncIterable<Uint8Array>
  /** The scheduler's place that the download runs in, if any. */
  slot?: Slot
  /** Stores what `produce` sends. It has to fail, and keep nothing, if `produce` does. */
  store(
    this: void,
    produce: (send: Send, sendIndex?: Send) => Promise<Saved>,
    commit: FoundCommit,
  ): Promise<Saved>
}

export type Download = {
  /** Bytes that came over the network, as they were sent. */
  received: number
  signedBy: string
} & ({ outcome: 'unchanged' } | { outcome: 'downloaded' | 'patched'; contents: Saved })

/** A download that has come this far holds so much memory that it keeps its place while its host is silent. */
const KEEPS_PLACE = 1 << 20

/** A host that is not the account's PDS has offered a version that is no later than the saved one. */
class Behind extends Error {}

/** Sends the output of a task that saves a repo, and then any index of its segments. */
export async function drainInto(
  run: Run,
  send: Send,
  signal?: AbortSignal,
  sendIndex = send,
): Promise<Saved> {
  const take = async (bytes: Uint8Array): Promise<void> => {
    await send(bytes)
    discarded(bytes.length)
  }
  for (;;) {
    const message = await unlessAborted(run.next(), signal)
    if (message instanceof Uint8Array) await take(message)
    else if (message.type === 'done') {
      if (message.whole) await take(message.whole)
      if (message.index) await sendIndex(message.index)
      return message.result as Saved
    }
  }
}

class Downloader {
  readonly #fetcher: Fetcher
  readonly #session: Session
  readonly #request: DownloadRequest
  #received = 0

  constructor(fetcher: Fetcher, session: Session, request: DownloadRequest) {
    this.#fetcher = fetcher
    this.#session = session
    this.#request = request
  }

  /** By a diff, and by one whole download if there is nothing to patch or the diff fails. */
  async from(origin: Origin): Promise<Download> {
    const { diffs } = this.#fetcher
    const { earlier, signal } = this.#request
    const host = this.#session.identity.pds ?? ''
    if (earlier?.rev === undefined || !diffs.isWorthAsking(host)) return this.#attempt(origin, undefined)
    try {
      const download = await this.#attempt(origin, earlier)
      diffs.succeeded(host)
      return download
    } catch (error) {
      signal?.throwIfAborted()
      if (!mayFallBack(error)) throw error
      const download = await this.#attempt(origin, undefined)
      diffs.failed(host, earlier.rev, error)
      return download
    }
  }

  async #attempt(origin: Origin, base: DownloadRequest['earlier'], mayKeep = true): Promise<Download> {
    const { pool, xrpc, config } = this.#fetcher
    const {
      collections,
      target,
      signal,
      earlier,
      latest = earlier,
      isUsable,
      store,
      listsRecords,
    } = this.#request
    const { did } = origin
    const author = { did, signingKey: signingKeyOf(this.#session.identity) }
    const isSigned = this.#request.earlierKey === author.signingKey
    const unless =
      mayKeep && isUsable && earlier ? { cid: earlier.cid, rev: earlier.rev, isSigned } : undefined
    // A PDS knows nothing of slices, so from there the whole repo comes, and is cut here. So is a diff.
    const collection = origin.trusted && !base ? collections : []
    this.#request.slot?.wait()
    const response = await xrpc.getRepo(origin, { collection, since: base?.rev })
    let run: Run | undefined
    try {
      run = pool.start(
        {
          work: {
            kind: 'save',
            author,
            format: target.format,
            collections,
            base,
            unless,
            listsRecords,
          },
          inputCoding: response.coding,
          output: { coding: target.coding, zstdLevel: target.zstdLevel, hold: Infinity },
          limits: { maxRepoSize: config.maxRepoSize, maxRecordSize: config.maxRecordSize },
        },
        this.#counted(response.body(), Number(response.header('content-length')) || undefined),
      )
      const started = run
      const commit = await this.#signedCommit(run)
      const signedBy = signingKeyOf(this.#session.identity)
      if (latest && commit.cid !== latest.cid && !isLater(commit, latest)) {
        const isFromPds = !origin.trusted && response.host === new URL(origin.url).host
        await this.#confirmRollback(origin, commit, latest, isFromPds)
      }
      if (commit.cid !== unless?.cid) {
        const contents = await store((send, sendIndex) => drainInto(started, send, signal, sendIndex), commit)
        const outcome = commit.patched ? 'patched' : 'downloaded'
        return { outcome, contents, signedBy, received: this.#received }
      }
      response.close()
      if (await isUsable?.()) return { outcome: 'unchanged', signedBy, received: this.#received }
    } catch (error) {
      signal?.throwIfAborted()
      throw error instanceof FormatError ? rejectionOf(error, `the repo of ${did}`) : error
    } finally {
      run?.close()
      response.close()
    }
    return this.#attempt(origin, base, false)
  }

  async #signedCommit(run: Run): Promise<FoundCommit> {
    const { signal } = this.#request
    const message = await unlessAborted(run.next(), signal)
    if (message instanceof Uint8Array || message.type !== 'commit') throw new Error('a task gave no commit')
    const { commit } = message
    // Asking now, with the download under way, saves fetching the repo twice after a change of key.
    if (commit.unproven) {
      const identity = await unlessAborted(this.#session.refresh(), signal)
      await verifyCommit(parseCommit(commit.unproven), signingKeyOf(identity))
    }
    return commit
  }

  /** Any old copy is signed, so only the PDS that the DID names now can say that the account has gone back to one. */
  async #confirmRollback(
    origin: Origin,
    commit: FoundCommit,
    saved: Revision,
    isFromPds: boolean,
  ): Promise<void> {
    const { did, url, signal } = origin
    if (origin.trusted) throw new Behind()
    const { pds } = await unlessAborted(this.#session.refresh(), signal)
    const older = `${new URL(url).host} gave rev ${commit.rev ?? '(none)'} of ${did}, which is no later than the saved one`
    if (this.#session.lookUp !== 'made' || pds !== url)
      throw upstreamFailure(`${older}, and no look-up shows that it is still the account's PDS`)
    // A source that has dated its rev in the future could otherwise keep the account from ever moving on.
    const source = isFutureRev(saved.rev, systemClock.wall())
      ? undefined
      : sourceOf(this.#session.identity, this.#request.servedBy)
    const objection = source && objectionOf(await this.#fetcher.sources.ask(did, source, signal))
    if (objection) throw upstreamFailure(`${older}, and ${objection}`)
    const latest = await this.#fetcher.xrpc.getLatestCommit(origin).catch(() => undefined)
    if (isFromPds && latest && isLater(latest, commit))
      throw upstreamFailure(`${older}, although its latest is rev ${latest.rev}`)
    if (!isFromPds && latest?.cid !== commit.cid)
      throw upstreamFailure(`${older}, by way of another host that may be behind`)
  }

  async *#counted(body: AsyncIterable<Uint8Array>, length?: number): AsyncGenerator<Uint8Array, void> {
    const { watch, slot } = this.#request
    let progress = this.#received
    for await (const chunk of watch?.(body, length) ?? body) {
      this.#received += chunk.length
      const isProgress = this.#received - progress >= PROGRESS
      if (isProgress) progress = this.#received
      if (isProgress) await slot?.work()
      yield chunk
      if (isProgress && this.#received < KEEPS_PLACE) slot?.wait()
    }
    await slot?.work()
  }
}

export async function download(
  fetcher: Fetcher,
  session: Session,
  request: DownloadRequest,
): Promise<Download> {
  const { signal } = request
  const downloader = new Downloader(fetcher, session, request)
  try {
    return await downloader.from(request.mirror ?? fetcher.originOf(session.identity, signal, request.direct))
  } catch (error) {
    if (!(error instanceof Behind)) throw error
  }
  return downloader.from(fetcher.originOf(session.identity, signal, true)).catch((cause: unknown) => {
    if (!(cause instanceof GatewayError) || isAccountError(cause)) throw cause
    const { did } = session.identity
    const error = new GatewayError(
      cause.code,
      `the gateway has only a stale copy of ${did}, which is older than the saved one, and its PDS failed: ${messageOf(cause)}`,
      { cause, retryAt: cause.retryAt, passing: cause.passing, status: cause.upstreamStatus },
    )
    error.redirectedTo = cause.redirectedTo
    throw error
  })
}

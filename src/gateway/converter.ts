import { type Cancel, systemClock } from '../runtime/clock.ts'
import type { Coding } from '../runtime/compression/compress.ts'
import { WHOLE_TIME } from '../runtime/compression/packer.ts'
import type { Config } from '../runtime/config/settings.ts'
import { asDiskError, overloaded } from '../runtime/errors.ts'
import { openSpillFile } from '../runtime/files/spill.ts'
import { verifyCommit } from '../format/account/signature.ts'
import { FormatError } from '../format/errors.ts'
import { parseCommit } from '../format/repo/commit.ts'
import { type Limits, withinRepoSize } from '../format/repo/limits.ts'
import { type Session, signingKeyOf } from '../net/identity/session.ts'
import { type Admission, COMPRESSION } from '../runtime/memory/admission.ts'
import { Backlog } from '../runtime/memory/backlog.ts'
import { type Body, chunksOfBody, type Version } from '../store/cache/body.ts'
import { Draft } from '../store/cache/draft.ts'
import type { Store } from '../store/cache/store.ts'
import { rejectionOf } from '../net/upstream/rejection.ts'
import type { UpstreamResponse } from '../net/upstream/response.ts'
import type { Pool } from '../runtime/workers/pool.ts'
import type { Check, SnapshotFile, Task, View } from '../runtime/workers/task.ts'
import { Conversion } from './conversion.ts'
import type { Metrics } from './metrics.ts'

/** However short `--upstream-timeout` is, a job may wait this long for a memory permit. */
const LEAST_WAIT = 10 * 60_000
/** So many records nearly always lie within two segments. */
const BRIEF_RANGE = 1000
/** Timers cannot be set for longer. */
const LONGEST_TIMER = 2 ** 31 - 1

/** A version of a repo whose signature has held, and whose task is still open. */
export interface Download {
  conversion: Conversion
  version: Version
}

/** A PDS's answer, read as far as its commit, whose signature has held. */
interface CheckedAnswer {
  conversion: Conversion
  /** Undefined for an answer that has no commit. */
  version: Version | undefined
  /** It is a diff, and has been applied to the held snapshot. */
  patched: boolean
}

interface TaskInput {
  coding: Coding
  /** Its size as it is coded, once all of it is there. */
  size: number | Promise<number>
  /** Its bytes, or the file that the worker reads by its index. */
  content: AsyncIterable<Uint8Array> | SnapshotFile
  /** Its name in an error message. */
  subject: string
  close?(): void
}

/** Starts tasks in the workers, each once it has a permit from the memory budget. */
export class Converter {
  readonly #config: Limits & Pick<Config, 'zstdLevel'>
  readonly #admission: Admission
  readonly #pool: Pool
  readonly #store: Store
  readonly #metrics: Metrics
  /** How long a job may wait for its permit. Its task may then take twice that, as it may be waiting for its download. */
  readonly #longestWait: number

  constructor(config: Config, admission: Admission, pool: Pool, store: Store, metrics: Metrics) {
    this.#config = config
    this.#admission = admission
    this.#pool = pool
    this.#store = store
    this.#metrics = metrics
    this.#longestWait = Math.min(Math.max(config.upstreamTimeout, LEAST_WAIT), LONGEST_TIMER / 2)
  }

  /** Makes a view of a snapshot. One that is still growing has used up the time for which output is held back. */
  derive(did: string, snapshot: Body, view: View, coding: Coding): Promise<Conversion> {
    const size = snapshot instanceof Draft ? snapshot.finalLength : (snapshot.length ?? 0)
    const input: TaskInput = {
      coding: 'zstd',
      size,
      content: chunksOfBody(snapshot),
      subject: `the repo of ${did}`,
    }
    return this.#start(view, input, coding, snapshot.length === undefined ? 0 : WHOLE_TIME)
  }

  /** Makes a view from those segments of a snapshot that it needs. A record, a page or the counts take one or two. */
  deriveByIndex(
    did: string,
    { path, length, indexEnd }: SnapshotFile,
    view: View,
    coding: Coding,
  ): Promise<Conversion> {
    const limit = ('range' in view ? view.range?.limit : undefined) ?? Infinity
    const isBrief =
      view.kind === 'summary' || ('path' in view && view.path.length > 1) || limit <= BRIEF_RANGE
    const input: TaskInput = {
      coding: 'zstd',
      size: isBrief ? 0 : length,
      content: { path, length, indexEnd },
      subject: `the repo of ${did}`,
    }
    return this.#start(view, input, coding, WHOLE_TIME)
  }

  /** Makes a call to the account's PDS, and has its answer checked. `hold` is how long output is held back. */
  async download(
    session: Session,
    work: Check,
    call: () => Promise<UpstreamResponse>,
    coding: Coding,
    hold: number,
  ): Promise<CheckedAnswer> {
    const { did, url: pds } = session.origin
    const calledAt = systemClock.now()
    const response = await call().finally(this.#metrics.upstreamSeconds.startTimer({ call: work.kind }))
    const conversion = await this.#start(
      work,
      this.#inputOf(response, did),
      coding,
      hold - (systemClock.now() - calledAt),
    )
    try {
      const commit = await conversion.commit()
      // Asking now, with the download under way, saves fetching the repo twice after a change of key.
      if (commit?.unproven)
        await verifyCommit(parseCommit(commit.unproven), signingKeyOf(await session.refresh()))
      const version = commit && {
        did,
        pds,
        commit: commit.cid,
        rev: commit.rev,
        signingKey: signingKeyOf(session.identity),
      }
      return { conversion, version, patched: commit?.patched ?? false }
    } catch (error) {
      return conversion.fail(error)
    }
  }

  /** Checks bytes that are at hand, and that have to be signed under the author's key. `subject` names them in an error. */
  async check(
    work: Check,
    subject: string,
    chunks: AsyncIterable<Uint8Array>,
    size: number,
    coding: Coding,
  ): Promise<Conversion> {
    const input: TaskInput = { coding: 'identity', size, content: chunks, subject }
    const conversion = await this.#start(work, input, coding, Infinity)
    const commit = await conversion.commit()
    if (commit?.unproven)
      await conversion.fail(new FormatError('InvalidSignature', 'its commit is under another key'))
    return conversion
  }

  #inputOf(response: UpstreamResponse, did: string): TaskInput {
    const { coding } = response
    const body = withinRepoSize(response.body(), 'the input', this.#config)
    const backlog = new Backlog(body, () => openSpillFile(this.#store.temporaryDirectory))
    const close = (): void => {
      backlog.close()
      response.close()
    }
    return {
      coding,
      size: backlog.arrived,
      content: backlog.read(),
      subject: `the answer of ${response.host} for ${did}`,
      close,
    }
  }

  async #start(work: Task['work'], input: TaskInput, coding: Coding, hold: number): Promise<Conversion> {
    const { zstdLevel, maxRepoSize, maxRecordSize } = this.#config
    const base = work.kind === 'snapshot' ? (work.base?.length ?? 0) : 0
    const decoded = (size: number): number =>
      base * COMPRESSION + size * (input.coding === 'identity' ? 1 : COMPRESSION)
    const stopTimer = this.#metrics.transcodeSeconds.startTimer({ task: work.kind })
    let releasePermit: (() => void) | undefined
    let cancelDeadline: Cancel | undefined
    let isOverdue = false
    const end = (failure: unknown): unknown => {
      stopTimer()
      cancelDeadline?.()
      releasePermit?.()
      input.close?.()
      if (failure && isOverdue) return overloaded(`the work on ${input.subject} took too long`)
      if (!(failure instanceof FormatError)) return asDiskError(failure)
      if (input.close) this.#metrics.verificationFailures.inc({ reason: failure.code })
      return rejectionOf(failure, input.subject)
    }
    try {
      releasePermit = await this.#admission.enter(
        typeof input.size === 'number' ? decoded(input.size) : input.size.then(decoded),
        this.#longestWait,
      )
      const { content } = input
      const task = {
        work,
        inputCoding: input.coding,
        output: { coding, zstdLevel, hold },
        limits: { maxRepoSize, maxRecordSize },
      }
      const run =
        'path' in content ? this.#pool.start({ ...task, from: content }) : this.#pool.start(task, content)
      cancelDeadline = systemClock.after(2 * this.#longestWait, () => {
        isOverdue = true
        run.close()
      })
      return new Conversion(run, this.#store, end)
    } catch (error) {
      throw end(error)
    }
  }
}

import type { Coding } from '../compression/compress.ts'
import { FormatError } from '../format/errors.ts'
import { signingKeyOf } from '../identity/document.ts'
import type { Session } from '../identity/session.ts'
import type { Draft } from '../snapshot/draft.ts'
import { rejectionOf } from '../upstream/rejection.ts'
import type { UpstreamResponse } from '../upstream/response.ts'
import type { TaskHooks } from '../workers/pool.ts'
import type { Check, Task } from '../workers/task.ts'
import type { Parts } from './parts.ts'

export interface Output<T> {
  coding: Coding
  /** When the output has to start streaming, in epoch milliseconds. */
  holdUntil: number
  onCommit?: TaskHooks['onCommit']
  /** Given the draft once the output cannot wait to be whole, and undefined if that draft then fails. */
  onDraft(draft: Draft | undefined): void
  /** Does what is to be done with the finished output. A draft's readers see its end only after this. */
  finish(content: Uint8Array | Draft): Promise<T>
}

export interface Source {
  work: Task['work']
  chunks: AsyncIterable<Uint8Array>
  coding: Coding
  freshKey?: TaskHooks['freshKey']
  /** What it means that the input failed a check. */
  judge(error: FormatError): Error
}

/** Runs a task in the pool, and gathers its output in memory or in a draft. */
export async function produce<T>(parts: Parts, source: Source, output: Output<T>): Promise<T> {
  const { config, pool, store, metrics } = parts
  const task: Task = {
    work: source.work,
    inputCoding: source.coding,
    output: { coding: output.coding, zstdLevel: config.zstdLevel, hold: output.holdUntil - Date.now() },
    limits: { maxRepoSize: config.maxRepoSize, maxRecordSize: config.maxRecordSize },
  }
  let draft: Draft | undefined
  const send = async (bytes: Uint8Array): Promise<void> => {
    draft ??= await store.draft()
    await draft.append(bytes)
  }
  // Not at the first bytes: until the backlog is on disk, a full disk can still be told as a clean error.
  const onStreaming = (): void => output.onDraft(draft)
  const stopTimer = metrics.transcodeSeconds.startTimer({ task: task.work.kind })
  try {
    const hooks = { send, onStreaming, onCommit: output.onCommit, freshKey: source.freshKey }
    const whole = await pool.run(task, source.chunks, hooks).finally(stopTimer)
    const result = await output.finish(whole ?? (draft as Draft))
    await draft?.settle({})
    return result
  } catch (error) {
    const failure = error instanceof FormatError ? source.judge(error) : error
    if (draft) output.onDraft(undefined)
    await draft?.settle({ failure })
    throw failure
  }
}

/** Makes a call to the account's PDS, and has its answer checked on the way to the output. */
export async function produceFromPds<T>(
  parts: Parts,
  session: Session,
  work: Check,
  call: () => Promise<UpstreamResponse>,
  output: Output<T>,
): Promise<T> {
  const response = await call().finally(parts.metrics.upstreamSeconds.startTimer({ call: work.kind }))
  try {
    const source: Source = {
      work,
      chunks: response.body(),
      coding: response.coding,
      freshKey: async () => signingKeyOf(await session.refresh()),
      judge(error) {
        parts.metrics.verificationFailures.inc({ reason: error.code })
        return rejectionOf(error, `the answer of ${response.host} for ${session.identity.did}`)
      },
    }
    return await produce(parts, source, output)
  } finally {
    response.close()
  }
}

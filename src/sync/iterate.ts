// A run's changes as an async iterator.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { ChangeSink } from './deliver.ts'
import type { SyncSummary } from './results.ts'

/** `live` is true for a change that came from the firehose or was fetched on a hint, and false in a backfill or a check. */
export type Streamed<Change> = Change & { live: boolean }

export type StartRun = (folder: string, sink: ChangeSink, signal: AbortSignal) => Promise<SyncSummary>

interface Offer {
  line: string
  live: boolean
  ack(this: void): void
}

/** The reason with which the run is stopped when its loop is left. */
const LEFT = new Error('the loop has been left')

async function* changesOf<Change>(
  start: StartRun,
  folder: string | undefined,
  leaving: AbortController,
  given: AbortSignal | undefined,
): AsyncGenerator<Streamed<Change>, SyncSummary | undefined> {
  const signal = given ? AbortSignal.any([given, leaving.signal]) : leaving.signal
  const path = folder ?? mkdtempSync(join(tmpdir(), 'star-lite-changes-'))
  let offer: Offer | undefined
  let hasEnded = false
  let wake = (): void => undefined
  const take = (line: string, live: boolean): Promise<void> =>
    new Promise((ack) => {
      offer = { line, live, ack }
      wake()
    })
  const running = start(path, { take }, signal).finally(() => {
    hasEnded = true
    wake()
  })
  const ended = running.catch(() => undefined)
  try {
    while (!hasEnded) {
      if (!offer || signal.aborted) {
        await new Promise<void>((resolve) => (wake = resolve))
        continue
      }
      const { line, live, ack } = offer
      offer = undefined
      yield { ...(JSON.parse(line) as Change), live }
      if (!signal.aborted) ack()
    }
    return await running
  } catch (error) {
    if (error !== LEFT) throw error
    return undefined
  } finally {
    leaving.abort(LEFT)
    await ended
    if (folder === undefined) rmSync(path, { recursive: true, force: true })
  }
}

/** The run begins at the first `next`. With no folder it has a temporary one. */
export function iterate<Change>(
  start: StartRun,
  folder: string | undefined,
  signal: AbortSignal | undefined,
): AsyncGenerator<Streamed<Change>, SyncSummary | undefined> {
  const leaving = new AbortController()
  const changes = changesOf<Change>(start, folder, leaving, signal)
  const leave = changes.return.bind(changes)
  // A generator's own `return` waits for a `next` that is under way, and the next change may be days off.
  changes.return = (value) => {
    leaving.abort(LEFT)
    return leave(value)
  }
  return changes
}

// Where a run that follows hears of changes: the firehoses of relays, or a Jetstream.
import type { Place } from '../../net/firehose/continuity.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'

export interface Feed {
  readonly isConnected: boolean
  /** Whether events are coming faster than they are dealt with. */
  readonly isBehind: boolean
  /** Seconds from the last event's own time to its arrival. */
  readonly lag: number
  /** The last event that has been dealt with, as have all before it. */
  readonly place: Place | undefined
  /** Resolves once the first attempt has ended, either way. */
  connect(): Promise<void>
  /** Stores the cursors, and calls `onTick` now and then, until the run is stopped. */
  watch(onTick: () => void): Promise<never>
  /** The cursor goes into the transaction that has its events' work, or into a later one. */
  saveCursor(): void
  close(): void
}

/** A socket's handlers run outside any task, and may still be called once the run has stopped. */
export function whileRunning(tasks: Tasks, warn: (message: string) => void): (message: string) => void {
  return (message) => {
    if (!tasks.signal.aborted) tasks.guard(() => warn(message))
  }
}

export const MISSED = 'Events may have been missed, so every account is checked'

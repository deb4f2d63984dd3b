// A run that follows, as the terminal and Tap's routes see it.
import type { Fetcher } from '../engine/client/fetcher.ts'
import type { Engine } from '../engine/engine.ts'
import type { EventOutcome } from '../engine/machine/messages.ts'
import type { Follower } from '../engine/follow.ts'
import { hasGone } from '../format/account/status.ts'
import { ASK } from '../engine/machine/account.ts'
import type { Shard } from '../engine/shard.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import type { Folder } from '../store/folder/folder.ts'
import type { Courier } from './deliver.ts'
import type { Results } from './results.ts'

/** A look-up that has been open for this long is worth a word. */
const SLOW_LOOK_UP = 1000

export interface LiveStatus {
  isConnected: boolean
  /** Seconds from the last event's own time to its arrival, or that the oldest has waited for the directory. */
  lag: number
  /** Changes that the consumer has yet to take. */
  backlog: number
  /** Events that wait for their account's download or key. */
  waitingEvents: number
  /** Accounts whose changes wait for a directory that is slow. */
  waitingForKeys: number
  accounts: ReadonlyMap<string, number>
  events: ReadonlyMap<EventOutcome, number>
  /** The firehose's last event that has been dealt with, and the last page of a list. */
  cursors: { firehose: bigint | undefined; list: string | undefined }
}

export interface LiveAccount {
  handle: string | undefined
  /** Tap's word: `pending`, `resyncing`, `active`, `desynchronized`, `error`, or the status with which it has gone. */
  state: string
  rev: string | undefined
  error: string | undefined
  retries: number
  records: number
}

export interface LiveParts {
  engine: Engine
  follower: Follower
  directory: { readonly unbrokenSince: number } | undefined
  shard: Shard
  fetcher: Fetcher
  folder: Folder
  courier: Courier
  results: Results
  tasks: Tasks
}

export class Live {
  readonly parts: LiveParts

  constructor(parts: LiveParts) {
    this.parts = parts
  }

  get status(): LiveStatus {
    const { engine, follower, folder, courier } = this.parts
    const { isConnected, lag, place } = follower.feed
    const { count, age } = engine.lookUps.urgent
    const isSlow = age >= SLOW_LOOK_UP
    return {
      isConnected,
      lag: Math.max(lag, isSlow && engine.waitingCommits > 0 ? age / 1000 : 0),
      backlog: courier.backlog,
      waitingEvents: engine.waitingCommits,
      waitingForKeys: isSlow ? count : 0,
      accounts: folder.ledger.census,
      events: engine.outcomes,
      cursors: { firehose: place?.seq, list: follower.listCursor },
    }
  }

  /** Adds an account, unless it is known or is another shard's. */
  async add(did: string): Promise<void> {
    const { engine, shard } = this.parts
    await engine.removal(did)
    if (shard.has(did)) engine.add(did)
  }

  account(did: string): LiveAccount | undefined {
    const { ledger, journal, told } = this.parts.folder
    const account = this.parts.engine.account(did)
    if (!account) return undefined
    const { status, state, asks, error, failures } = account
    const [file] = ledger.files(did)
    const trouble =
      error !== undefined ? 'error' : status === 'active' && asks & ASK.repo ? 'desynchronized' : status
    const isFetching = state.is === 'visiting' && state.job.host !== undefined
    return {
      handle: told.of(did).handle ?? undefined,
      state: hasGone(account) ? status : isFetching ? 'resyncing' : trouble,
      rev: journal.head(did)?.rev ?? file?.rev ?? undefined,
      error,
      retries: failures,
      records: (file?.records ?? 0) + journal.gained(did),
    }
  }
}

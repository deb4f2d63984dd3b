// Keeps an engine's accounts current for good: feeds it a relay's stream, sweeps, and the accounts that fall due.
import { unlessAborted } from '../format/bytes/input.ts'
import { messageOf } from '../format/errors.ts'
import { Events, type Joining } from './events.ts'
import { Finder, type FinderParts, type AccountSources } from './find.ts'
import { Seen } from './seen.ts'
import { Stream } from './stream.ts'
import type { Sweeps } from './sweeps.ts'

/** How often the cursor is stored. */
const TICK = 50

export interface Following {
  /** The relay's. */
  url: string
  joining: Joining
  /** While this is true, no more events are read. */
  isHeldBack(this: void): boolean
}

export class Follower {
  readonly stream: Stream
  readonly #parts: FinderParts
  readonly #sweeps: Sweeps
  #finder: Finder | undefined
  #lastFailure: string | undefined

  constructor(parts: FinderParts, sweeps: Sweeps, { url, joining, isHeldBack }: Following) {
    const { engine, fetcher, keeper, tasks, reporter, shard, scope } = parts
    this.#parts = parts
    this.#sweeps = sweeps
    this.stream = new Stream({
      relay: { url, client: fetcher.client },
      keeper,
      tasks,
      events: new Events(engine, shard, joining, tasks.clock),
      scope: `${url} ${scope}`,
      isHeldBack,
      onBreak: () => sweeps.noteBreak(),
      warn: reporter.warn,
    })
  }

  /** The cursor of the last page of a list that has been read. */
  get listCursor(): string | undefined {
    return this.#finder?.cursor
  }

  /** Starts the tasks that last as long as the run. The first sweep waits for `ready`. */
  start(sources: AccountSources, ready: Promise<void>): void {
    const { tasks, engine } = this.#parts
    // An account that is checked before the stream is open would have to be checked again.
    const connecting = unlessAborted(this.stream.connect(), tasks.signal)
    const sweep = (): Promise<void> => this.#sweeps.run((isFirst) => this.#sweep(sources, isFirst))
    void tasks.start(Promise.all([connecting, ready]).then(sweep))
    void tasks.start(this.#watchStream())
    engine.startRetrying()
  }

  /** For a run that has been stopped. */
  close(): void {
    this.stream.close()
    this.#parts.tasks.guard(() => this.stream.saveCursor())
  }

  async #watchStream(): Promise<void> {
    for (; ; await this.#parts.tasks.sleep(TICK)) {
      this.stream.saveCursor()
      this.stream.pace()
      this.#sweeps.noteConnection(this.stream.isConnected)
    }
  }

  /** Returns whether the lists could be read. */
  async #sweep({ names, lists }: AccountSources, isFirst: boolean): Promise<boolean> {
    const { tasks, reporter } = this.#parts
    const seen = new Seen()
    // The names may be a stream that never ends, so no sweep waits for them.
    const naming = isFirst && names !== undefined ? tasks.start(this.#readNames(names, seen)) : undefined
    const finder = new Finder(this.#parts, seen, !isFirst)
    finder.cursor = this.listCursor
    this.#finder = finder
    const sweeping = finder.readLists(lists).then(() => finder.readHeld(lists))
    void tasks.start(Promise.allSettled([naming, sweeping]).then(() => seen.close()))
    await sweeping
    const failure = finder.failure && messageOf(finder.failure.error)
    if (failure !== undefined && failure !== this.#lastFailure)
      reporter.warn(`a list of accounts could not be read, and is tried again: ${failure}`)
    this.#lastFailure = failure
    return failure === undefined
  }

  async #readNames(names: NonNullable<AccountSources['names']>, seen: Seen): Promise<void> {
    const finder = new Finder(this.#parts, seen)
    await finder.readNames(names)
    if (finder.failure) throw finder.failure.error
  }
}

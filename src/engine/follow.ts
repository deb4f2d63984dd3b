// Keeps an engine's accounts current for good: gives it a feed's events, sweeps, and the accounts that fall due.
import { unlessAborted } from '../format/bytes/input.ts'
import { messageOf } from '../format/errors.ts'
import type { Crawl } from './crawl/crawl.ts'
import type { Feed } from './feeds/feed.ts'
import { Finder, type FinderParts, type AccountSources } from './find.ts'
import { enforce } from './moderation/enforce.ts'
import { Seen } from './seen.ts'
import type { Sweeps } from './sweeps.ts'

export class Follower {
  readonly feed: Feed
  readonly #parts: FinderParts
  readonly #sweeps: Sweeps
  #finder: Finder | undefined
  #crawl: Crawl | undefined
  #lastFailure: string | undefined

  constructor(parts: FinderParts, sweeps: Sweeps, feed: Feed) {
    this.#parts = parts
    this.#sweeps = sweeps
    this.feed = feed
  }

  /** The cursor of the last page of a list that has been read. */
  get listCursor(): string | undefined {
    return this.#finder?.cursor ?? this.#crawl?.cursor
  }

  /** Starts the tasks that last as long as the run. The first sweep waits for `ready`. */
  start(sources: AccountSources, ready: Promise<void>, crawl: Crawl | undefined): void {
    const { tasks, engine } = this.#parts
    this.#crawl = crawl
    // An account that is checked before the stream is open would have to be checked again.
    const connecting = unlessAborted(this.feed.connect(), tasks.signal)
    const sweep = (): Promise<unknown> =>
      Promise.all([this.#sweeps.run((isFirst) => this.#sweep(sources, isFirst)), crawl?.follow()])
    void tasks.start(Promise.all([connecting, ready]).then(sweep))
    void tasks.start(this.feed.watch(() => this.#sweeps.noteConnection(this.feed.isConnected)))
    enforce(this.#parts, () => crawl?.hurry())
    engine.startRetrying()
  }

  /** For a run that has been stopped. */
  close(): void {
    this.feed.close()
    this.#parts.tasks.guard(() => this.feed.saveCursor())
  }

  /** Returns whether the lists could be read. */
  async #sweep({ names, lists }: AccountSources, isFirst: boolean): Promise<boolean> {
    const { tasks, reporter } = this.#parts
    const seen = new Seen()
    // The names may be a stream that never ends, so no sweep waits for them.
    const naming = isFirst && names !== undefined ? tasks.start(this.#readNames(names, seen)) : undefined
    const finder = new Finder(this.#parts, seen, !isFirst)
    finder.cursor = this.#finder?.cursor
    this.#finder = finder
    // A crawl checks the held accounts itself, once it knows what each host lists.
    const sweeping = finder.readLists(lists).then(() => (this.#crawl ? undefined : finder.readHeld(lists)))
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

// Decides when a followed folder's files catch up with the journal. The later that is, the more commits share a rewrite.
import type { Engine } from '../../engine/engine.ts'
import type { Feed } from '../../engine/feeds/feed.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import { SMALL } from '../../runtime/workers/small-job.ts'
import type { FolderKeeper } from './keeper.ts'
import { JOURNAL_BOUNDS, sizeOf } from './lag.ts'
import type { KeeperParts } from './parts.ts'

const POLL = 50
const SELDOM = 5000
/** Files that are written side by side share the syncs of their folder, and their waits for the database. */
const WIDTH = 64
/** A file takes this many of those places, to spare memory. One that needs no worker takes one while the journal is pressed. */
const USUAL_PLACES = 4
/** A run has nothing else to do while it has had fewer than so many commits and visits in this many milliseconds. */
const QUIET = { work: 25, time: 250 }

export class Upkeep {
  readonly #parts: KeeperParts
  readonly #keeper: FolderKeeper
  readonly #engine: Engine
  readonly #tasks: Tasks
  /** How many places are taken by files that are being written. */
  #running = 0
  #window = { start: -Infinity, work: 0 }
  #wasQuiet = true
  #isLate = false

  constructor(parts: KeeperParts, keeper: FolderKeeper, engine: Engine, tasks: Tasks) {
    this.#parts = parts
    this.#keeper = keeper
    this.#engine = engine
    this.#tasks = tasks
  }

  /** Whether the files are so far behind that no more commits should be taken for now. */
  get isSwamped(): boolean {
    return this.#isLate || this.#parts.folder.journal.bytes >= JOURNAL_BOUNDS.full
  }

  /** Goes on until the run is stopped. One that `followsHints` adds nothing to the journal, but may have found some in it. */
  async run(feed: Pick<Feed, 'isBehind'>, followsHints = false): Promise<never> {
    const tasks = this.#tasks
    for (;;) {
      const pollAt = tasks.clock.now() + POLL
      if (this.#startNext(feed.isBehind))
        await tasks.until(() => this.#running <= WIDTH / 2 || tasks.clock.now() > pollAt)
      else await tasks.sleep(followsHints ? SELDOM : POLL)
    }
  }

  /** Fills the free places with the accounts that have waited longest. Returns whether more are waiting. */
  #startNext(isStreamBehind: boolean): boolean {
    const { folder, lag } = this.#parts
    const now = this.#tasks.clock.now()
    // While the journal has room, the stream comes first.
    const isPressed = folder.journal.bytes >= (isStreamBehind ? JOURNAL_BOUNDS.full : JOURNAL_BOUNDS.hurry)
    const isWelcome = this.#isQuiet(now) || folder.isErasurePutOff
    const until = isPressed ? Infinity : isWelcome ? now : now - lag.overdueAfter
    // Whoever holds an account's lock may be waiting for its host or for the consumer, so that account is passed over.
    const waiting = folder.journal.due(until, WIDTH + 1, (did) => this.#keeper.isLocked(did))
    while (waiting.length > 0 && this.#running < WIDTH)
      void this.#tasks.start(this.#catchUp(waiting.splice(0, 1)[0].did, isPressed))
    this.#isLate = waiting.length > 0 && waiting[0].dueAt < now - lag.lateAfter
    return waiting.length > 0
  }

  #isQuiet(now: number): boolean {
    const isQuietSoFar = this.#keeper.workDone - this.#window.work < QUIET.work
    if (now - this.#window.start >= QUIET.time) {
      this.#wasQuiet = isQuietSoFar
      this.#window = { start: now, work: this.#keeper.workDone }
    }
    return this.#wasQuiet && isQuietSoFar
  }

  async #catchUp(did: string, isPressed: boolean): Promise<void> {
    const isSmall = sizeOf(this.#parts.folder.ledger.files(did)) <= SMALL.command.files
    const places = isPressed && isSmall ? 1 : USUAL_PLACES
    this.#running += places
    if (!(await this.#keeper.catchUp(did))) this.#engine.reload(did)
    this.#running -= places
  }
}

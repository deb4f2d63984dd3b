// Keeps a view of a folder that a run may be changing.
import { statSync } from 'node:fs'
import { systemClock } from '../../runtime/clock.ts'
import { Paths } from '../../store/folder/names.ts'
import { FolderView } from '../../store/folder/view.ts'

/** A file's time is coarse, so one that is this recent may stay the same through another write. */
const TIME_GRAIN = 50
/** A view that took longer than `slow` to open is kept for `share` times as long, or a busy run would have it opened all the time. */
const REOPENING = { slow: 200, share: 10 }

interface Opened {
  view: FolderView
  stamp: string | undefined
  keptUntil: number
  users: number
}

export class FolderWatch {
  readonly #paths: Paths
  readonly #warn: (message: string) => void
  readonly #mayBeEmpty: boolean
  #latest: Opened | undefined
  #opening: Promise<unknown> = Promise.resolve()
  #lastWarning: string | undefined

  constructor(root: string, warn: (message: string) => void, mayBeEmpty: boolean) {
    this.#paths = new Paths(root)
    this.#mayBeEmpty = mayBeEmpty
    this.#warn = (message) =>
      message === this.#lastWarning ? undefined : warn((this.#lastWarning = message))
  }

  /** A text that changes whenever a run writes. Undefined just after a write, when that cannot be told. */
  get stamp(): string | undefined {
    const { root, database } = this.#paths
    const files = [root, database, `${database}-wal`].map((path) => statSync(path, { throwIfNoEntry: false }))
    if (files.some((stats) => stats && Math.abs(systemClock.wall() - stats.mtimeMs) < TIME_GRAIN))
      return undefined
    return files.map((stats) => `${stats?.size} ${stats?.mtimeMs}`).join()
  }

  /** The view is good until `read` has ended. */
  async use<T>(read: (view: FolderView) => T | Promise<T>): Promise<T> {
    const taking = this.#opening.then(() => this.#take())
    this.#opening = taking.catch(() => undefined)
    const opened = await taking
    try {
      return await read(opened.view)
    } finally {
      opened.users--
      this.#release(opened)
    }
  }

  close(): void {
    const last = this.#latest
    this.#latest = undefined
    if (last) this.#release(last)
  }

  async #take(): Promise<Opened> {
    const [{ stamp }, startedAt] = [this, systemClock.now()]
    let opened = this.#latest
    if (!opened || (startedAt >= opened.keptUntil && (stamp === undefined || stamp !== opened.stamp))) {
      const view = await FolderView.open(this.#paths.root, [], this.#warn, this.#mayBeEmpty)
      const cost = systemClock.now() - startedAt
      this.close()
      const keptUntil = cost > REOPENING.slow ? startedAt + REOPENING.share * cost : 0
      this.#latest = opened = { view, stamp, keptUntil, users: 0 }
    }
    opened.users++
    return opened
  }

  #release(opened: Opened): void {
    if (opened.users > 0) return
    if (opened === this.#latest) opened.view.detach()
    else opened.view.close()
  }
}

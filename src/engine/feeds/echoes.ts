// A hint that an account has gone may come before its PDS or the relay says so, and no later event would show that.
// So it is taken again a few times. The hints are stored, since the stream's cursor moves on.
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import type { Notes } from '../keeper.ts'

/** So many milliseconds after the hint. */
const TIMES = [2000, 12_000, 72_000]
/** Past this many, a hint is taken only once. */
const MOST_OPEN = 1000

export class Echoes {
  readonly #notes: Notes
  readonly #tasks: Tasks
  readonly #take: (did: string) => void
  /** By DID, when its last hint came, in epoch milliseconds. */
  readonly #heardAt: Map<string, number>

  constructor(notes: Notes, tasks: Tasks, take: (did: string) => void) {
    this.#notes = notes
    this.#tasks = tasks
    this.#take = take
    this.#heardAt = new Map(JSON.parse(notes.get('echoes') ?? '[]') as [string, number][])
    for (const did of this.#heardAt.keys()) void tasks.start(this.#repeat(did))
  }

  hear(did: string): void {
    const [now, before] = [this.#tasks.clock.wall(), this.#heardAt.get(did)]
    if (before === undefined ? this.#heardAt.size >= MOST_OPEN : Math.abs(now - before) < TIMES[0]) return
    this.#heardAt.set(did, now)
    this.#save()
    if (before === undefined) void this.#tasks.start(this.#repeat(did))
  }

  #save(): void {
    this.#notes.set('echoes', this.#heardAt.size === 0 ? undefined : JSON.stringify([...this.#heardAt]))
  }

  /** The times that have passed while no run was there count as one. */
  async #repeat(did: string): Promise<void> {
    const { clock } = this.#tasks
    for (let takenAt = -Infinity; ;) {
      const heardAt = this.#heardAt.get(did) as number
      const after = TIMES.find((time) => heardAt + time > takenAt)
      if (after === undefined) break
      // The clock may have been set back.
      await this.#tasks.sleep(Math.max(Math.min(heardAt + after - clock.wall(), after), 0))
      takenAt = Math.max(heardAt + after, clock.wall())
      this.#take(did)
    }
    this.#heardAt.delete(did)
    this.#save()
  }
}

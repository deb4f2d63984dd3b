// The cursors of the streams that a run follows, in one note. That of a stream which it does not follow is dropped.
import type { Place } from '../../net/firehose/continuity.ts'
import type { Notes } from '../keeper.ts'

interface Stored {
  /** Names the server and what is wanted of it. A cursor that was stored for anything else proves nothing. */
  scope: string
  seq: string
  mark: string
  at?: number
}

export class Cursors {
  readonly #notes: Notes
  readonly #places = new Map<string, Place | undefined>()

  constructor(notes: Notes, scopes: string[]) {
    this.#notes = notes
    // A single cursor is stored by itself.
    const all = [JSON.parse(notes.get('cursor') ?? '[]') as Stored | Stored[]].flat()
    for (const scope of scopes) {
      const stored = all.find((each) => each.scope === scope)
      this.#places.set(scope, stored && { seq: BigInt(stored.seq), mark: stored.mark, at: stored.at ?? 0 })
    }
  }

  get(scope: string): Place | undefined {
    return this.#places.get(scope)
  }

  set(scope: string, place: Place | undefined): void {
    this.#places.set(scope, place)
    const all = [...this.#places].flatMap(([name, each]): Stored[] =>
      each ? [{ ...each, scope: name, seq: String(each.seq) }] : [],
    )
    this.#notes.set('cursor', all.length === 0 ? undefined : JSON.stringify(all.length === 1 ? all[0] : all))
  }
}

// A takedown that a Jetstream or a second relay tells of is only a question for the first relay. The open questions
// are stored, since the stream's cursor moves on, and are asked one at a time, since anyone may have made them up.
import { backoff } from '../../runtime/backoff.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { Notes } from '../keeper.ts'
import type { RelayTakedowns } from './takedowns.ts'

const MOST_OPEN = 1000
/** The relay may hear of a takedown a little later than the teller, and the wait makes one question of many. */
const DELAY = 2000
const SPACING = 100
const AFTER_FAILURE = { first: 1000, last: 60_000 }

export class TakedownQuestions {
  readonly #takedowns: RelayTakedowns
  readonly #notes: Notes
  readonly #tasks: Tasks
  readonly #warn: (message: string) => void
  /** By DID, when it may be asked, in the order of those times. */
  readonly #open: Map<string, number>
  /** The one that is being asked. */
  #inHand: string | undefined
  #isAsking = false

  constructor(takedowns: RelayTakedowns, notes: Notes, tasks: Tasks, warn: (message: string) => void) {
    this.#takedowns = takedowns
    this.#notes = notes
    this.#tasks = tasks
    this.#warn = spacedOut(tasks.clock, warn)
    this.#open = new Map((JSON.parse(notes.get('questions') ?? '[]') as string[]).map((did) => [did, 0]))
    this.#start()
  }

  /** For a word on the account's status. One that agrees with what is known costs nothing. */
  hear(did: string, isActive: boolean): void {
    if (isActive === (this.#takedowns.statusOf(did) === undefined) || this.#open.has(did)) return
    if (this.#open.size >= MOST_OPEN)
      return this.#warn(
        'accounts are called inactive faster than the relay can be asked, so a takedown may be missed',
      )
    this.#open.set(did, this.#tasks.clock.now() + DELAY)
    this.#save()
    this.#start()
  }

  #save(): void {
    const dids = [...(this.#inHand === undefined ? [] : [this.#inHand]), ...this.#open.keys()]
    this.#notes.set('questions', dids.length === 0 ? undefined : JSON.stringify(dids))
  }

  #start(): void {
    if (this.#isAsking || this.#open.size === 0) return
    this.#isAsking = true
    void this.#tasks.start(this.#askAll())
  }

  async #askAll(): Promise<void> {
    const tasks = this.#tasks
    let failures = 0
    // A map's iterator also reaches the entries that are added meanwhile.
    for (const [did, notBefore] of this.#open) {
      const pause = failures === 0 ? SPACING : backoff(AFTER_FAILURE, failures)
      await tasks.sleep(Math.max(notBefore - tasks.clock.now(), pause))
      // A word that comes during the call opens the question again.
      this.#open.delete(did)
      this.#inHand = did
      const isAnswered = await this.#takedowns.ask(did)
      tasks.signal.throwIfAborted()
      this.#inHand = undefined
      failures = isAnswered ? 0 : failures + 1
      if (!isAnswered) this.#open.set(did, 0)
      if (failures === 3) this.#warn('the relay cannot be asked about a takedown, and is tried again')
      this.#save()
    }
    this.#isAsking = false
  }
}

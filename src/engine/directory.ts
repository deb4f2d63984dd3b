// Turns the directory's operations into the engine's inputs, and stores how far they have been read.
import { type Announcement, DirectoryStream } from '../net/identity/directory-stream.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import type { Fetcher } from './client/fetcher.ts'
import type { Engine } from './engine.ts'
import type { Notes } from './keeper.ts'

/** Each store of the cursor may cost a commit, and an operation that is read twice costs at most a look-up. */
const SAVE_EVERY = 5000

type Resolving = Pick<Fetcher, 'config' | 'client' | 'identities'>

export interface DirectoryOptions {
  /** How many look-ups the resolver keeps for as long as the stream vouches for them. */
  entries?: number
  /** For a keeper that may hold accounts which have no row. */
  onOperation?(this: void, announcement: Announcement): Promise<void>
}

export class DirectoryReader {
  readonly #stream: DirectoryStream
  readonly #fetcher: Resolving
  readonly #notes: Notes
  readonly #tasks: Tasks
  #engine: Engine | undefined

  constructor(
    fetcher: Resolving,
    notes: Notes,
    tasks: Tasks,
    { entries, onOperation }: DirectoryOptions = {},
  ) {
    this.#fetcher = fetcher
    this.#notes = notes
    this.#tasks = tasks
    this.#stream = new DirectoryStream({
      url: fetcher.config.plcUrl,
      client: fetcher.client,
      clock: tasks.clock,
      bookmark: notes.get('directory'),
      onOperation: (announcement) => {
        if (onOperation) void tasks.start(onOperation(announcement))
        tasks.guard(() => this.#receive(announcement))
      },
    })
    fetcher.identities.follow(this.#stream, entries)
  }

  get unbrokenSince(): number {
    return this.#stream.unbrokenSince
  }

  /** Resolves once look-ups may begin. */
  feed(engine: Engine): Promise<void> {
    this.#engine = engine
    void this.#tasks.start(this.#keepSaving())
    return this.#stream.connect()
  }

  async #keepSaving(): Promise<never> {
    try {
      for (;;) {
        await this.#tasks.sleep(SAVE_EVERY)
        this.#notes.set('directory', this.#stream.bookmark)
      }
    } finally {
      this.#stream.close()
      this.#notes.set('directory', this.#stream.bookmark)
    }
  }

  /** An account of another shard counts too, as a later run may have that shard. */
  #receive({ did, earlierKeys }: Announcement): void {
    void this.#fetcher.identities.forget(did)
    const account = this.#engine?.account(did)
    if (!account) return
    if (account.identity.signingKey !== undefined) earlierKeys.add(account.identity.signingKey)
    this.#engine?.hint(did, { about: 'identity' })
  }
}

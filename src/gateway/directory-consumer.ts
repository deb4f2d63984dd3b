// Applies the directory's operations to what the gateway knows, and stores how far they have been read.
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { type Announcement, DirectoryStream } from '../net/identity/directory-stream.ts'
import type { IdentityResolver } from '../net/identity/resolver.ts'
import type { HttpClient } from '../net/upstream/client.ts'
import { type Cancel, every, systemClock } from '../runtime/clock.ts'
import { writeDurably } from '../runtime/files/durable.ts'
import { temporaryName } from '../runtime/files/spill.ts'
import type { Store } from '../store/cache/store.ts'
import type { Accounts } from './accounts.ts'

const SAVE_EVERY = 5000

export interface DirectoryConsumerParts {
  client: HttpClient
  identities: IdentityResolver
  accounts: Accounts
  store: Store
}

function textIn(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8')
  } catch {
    return undefined
  }
}

export class DirectoryConsumer {
  readonly stream: DirectoryStream
  readonly #parts: DirectoryConsumerParts
  readonly #stopSaving: Cancel
  #saved: string | undefined
  /** Resolves once every operation so far has been applied, and every write of the cursor has ended. */
  #working: Promise<unknown> = Promise.resolve()

  /** `entries` is how many DIDs' documents are kept for as long as the stream vouches for them. */
  constructor(url: string, entries: number, parts: DirectoryConsumerParts) {
    const { client, identities, store } = parts
    this.#parts = parts
    this.#saved = textIn(store.directoryCursorPath)
    this.stream = new DirectoryStream({
      url,
      client,
      clock: systemClock,
      bookmark: this.#saved,
      onOperation: (announcement) => {
        this.#working = Promise.allSettled([this.#working, this.#apply(announcement)]).then(() => undefined)
      },
    })
    identities.follow(this.stream, entries)
    this.#stopSaving = every(SAVE_EVERY, () => this.#save())
  }

  async close(): Promise<void> {
    this.#stopSaving()
    this.stream.close()
    this.#save()
    await this.#working
  }

  async #apply({ did, signingKey, earlierKeys }: Announcement): Promise<void> {
    const { identities, accounts, store } = this.#parts
    const held = store.holds(did) ? await accounts.held(did).catch(() => undefined) : undefined
    for (const known of [held, await identities.peek(did)]) if (known) earlierKeys.add(known.signingKey)
    await Promise.all([identities.forget(did), held && accounts.revokeIfKeyChanged({ did, signingKey })])
  }

  /** If this fails, the next start reads some operations again. */
  #save(): void {
    const { directoryCursorPath: path, temporaryDirectory } = this.#parts.store
    const { bookmark } = this.stream
    if (bookmark === this.#saved) return
    this.#saved = bookmark
    const temporary = join(temporaryDirectory, temporaryName())
    const write = (): Promise<void> | void =>
      bookmark === undefined
        ? rmSync(path, { force: true })
        : writeDurably(path, (send) => send(Buffer.from(bookmark)), { temporary })
    this.#working = this.#working.then(write).catch(() => undefined)
  }
}

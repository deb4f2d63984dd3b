import type { Packed } from '../runtime/compression/packer.ts'
import { free } from '../format/bytes/buffers.ts'
import { etagOf, Vanished } from '../store/cache/body.ts'
import type { Draft } from '../store/cache/draft.ts'
import type { Store } from '../store/cache/store.ts'
import type { Run } from '../runtime/workers/pool.ts'
import type { FoundCommit } from '../runtime/workers/task.ts'

/** A running task, and its output as that gathers in memory or in a draft. It has to be closed. */
export class Conversion {
  /** The output, once it is too large or too slow to be had whole. */
  draft: Draft | undefined
  readonly #run: Run
  readonly #store: Store
  readonly #end: (failure: unknown) => unknown
  #commit: FoundCommit | undefined
  #streaming = false
  #output: Uint8Array | Draft | undefined
  #done: Partial<Packed> | undefined
  #closed = false

  /** `end` releases what the task held, and says what a failure means. */
  constructor(run: Run, store: Store, end: (failure: unknown) => unknown) {
    this.#run = run
    this.#store = store
    this.#end = end
  }

  /** The input's commit, if the task checks one and the input has one. */
  async commit(): Promise<FoundCommit | undefined> {
    await this.#until(() => this.#commit !== undefined || this.draft !== undefined)
    return this.#commit
  }

  /** The draft as soon as clients may follow it. Until what was held back is on disk, a full disk is a clean error. */
  async streaming(): Promise<Draft | undefined> {
    await this.#until(() => this.#streaming)
    return this.#done ? undefined : this.draft
  }

  /** Gives the whole output to `save`. A draft's readers see its end only after that. */
  async finish<T>(save: (output: Uint8Array | Draft, packed?: Partial<Packed>) => Promise<T>): Promise<T> {
    await this.#until(() => false)
    const output = this.#output ?? (await this.fail(new Error('the task ended with no output')))
    const saved = await save(output, this.#done).catch((error: unknown) => this.fail(error))
    await this.#close({})
    return saved
  }

  async fail(cause: unknown): Promise<never> {
    throw (await this.#close({ failure: cause })) ?? cause
  }

  async close(): Promise<void> {
    if (!this.#closed) await this.#close({ failure: new Vanished('the job was given up') })
  }

  async #close(outcome: { failure?: unknown }): Promise<unknown> {
    if (this.#closed) return undefined
    this.#closed = true
    this.#run.close()
    const failure = this.#end(outcome.failure)
    await this.draft?.settle(failure ? { failure } : {})
    return failure
  }

  async #until(condition: () => boolean): Promise<void> {
    try {
      while (!this.#done && !condition()) {
        const message = await this.#run.next()
        if (message instanceof Uint8Array) {
          await (this.draft ??= await this.#store.draft()).append(message)
          free(message)
        } else if (message.type === 'commit') this.#commit = message.commit
        else if (message.type === 'streaming') {
          this.#streaming = true
          if (this.draft && message.fingerprint !== undefined) this.draft.etag = etagOf(message.fingerprint)
        } else {
          this.#done = message
          this.#output = message.whole ?? this.draft
        }
      }
    } catch (error) {
      await this.fail(error)
    }
  }
}

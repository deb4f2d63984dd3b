// The way to the writer, which is on this thread for a cache and on another for a mirror.
import { createRequire } from 'node:module'
import type { DatabaseSync } from 'node:sqlite'
import { Worker } from 'node:worker_threads'
import { messageOf } from '../../format/errors.ts'
import { DatabaseError } from '../sqlite.ts'
import { salvage } from './salvage.ts'
import type { Write } from './schema.ts'
import { Writer, type WriterSettings } from './writer.ts'

export type Order =
  | { is: 'open' | 'emptyLog' | 'close' }
  /** `salvage` closes the damaged database first. */
  | { is: 'apply' | 'salvage'; writes: Write[] }

/** What the thread answers to an order that has failed. */
export interface Fault {
  cause: { message: string; errcode?: number }
  isDamage: boolean
}

export interface WriterPort {
  /** The writer's own connection, if it is on this thread and open. */
  readonly sqlite?: DatabaseSync | undefined
  /** Orders are carried out in turn. Rejects with a `DatabaseError`. */
  send(order: Order): Promise<void>
  /** For a port whose writer has been closed. */
  end(): Promise<void>
}

export class LocalWriter implements WriterPort {
  readonly #settings: WriterSettings
  #writer: Writer | undefined

  constructor(settings: WriterSettings) {
    this.#settings = settings
  }

  get sqlite(): DatabaseSync | undefined {
    return this.#writer?.sqlite
  }

  send(order: Order): Promise<void> {
    return new Promise((resolve) => resolve(this.#carryOut(order)))
  }

  end(): Promise<void> {
    return Promise.resolve()
  }

  #carryOut(order: Order): void {
    if (order.is === 'close' || order.is === 'salvage') {
      this.#writer?.close()
      this.#writer = undefined
      if (order.is === 'salvage') salvage(this.#settings, order.writes)
      return
    }
    const writer = (this.#writer ??= new Writer(this.#settings))
    if (order.is === 'apply') writer.apply(order.writes)
    else if (order.is === 'emptyLog') writer.emptyLog()
  }
}

export function describeFault(error: unknown): Fault {
  const cause = error instanceof DatabaseError ? error.cause : error
  const { errcode } = Object(cause) as { errcode?: number }
  return {
    cause: { message: messageOf(cause), errcode },
    isDamage: error instanceof DatabaseError && error.isDamage,
  }
}

/** A thread that has crashed fails its orders, and the next order starts another. */
export class ThreadWriter implements WriterPort {
  readonly #settings: WriterSettings
  readonly #waiting: PromiseWithResolvers<void>[] = []
  #thread: Worker | undefined

  constructor(settings: WriterSettings) {
    this.#settings = settings
  }

  send(order: Order): Promise<void> {
    const answer = Promise.withResolvers<void>()
    this.#thread ??= this.#start()
    this.#thread.postMessage(order)
    this.#waiting.push(answer)
    return answer.promise
  }

  async end(): Promise<void> {
    await this.#thread?.terminate()
  }

  #start(): Worker {
    const { path } = this.#settings
    const thread = new Worker(createRequire(import.meta.url).resolve('#writer'), {
      workerData: this.#settings,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 3 },
    })
    let crash: unknown = 'its thread has ended'
    thread.on('message', (fault: Fault | undefined) => {
      const answer = this.#waiting.shift()
      if (!fault) return answer?.resolve()
      answer?.reject(new DatabaseError(path, Object.assign(new Error(), fault.cause), fault.isDamage))
    })
    thread.on('error', (error: unknown) => (crash = error))
    thread.on('exit', () => {
      this.#thread = undefined
      for (const { reject } of this.#waiting.splice(0)) reject(new DatabaseError(path, crash))
    })
    return thread
  }
}

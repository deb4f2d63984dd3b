import { availableParallelism } from 'node:os'
import { extname } from 'node:path'
import { Piscina } from 'piscina'
import type { Downloaded } from '../client/save.ts'
import { GatewayError, type GatewayErrorCode } from '../errors.ts'
import type { ChangesTask, FetchTask, Reply, SyncSettings } from './worker.ts'

/** The threads that do each account's work: one for each core. */
export class Threads {
  readonly #piscina: Piscina

  constructor(settings: SyncSettings, concurrency: number) {
    const threads = Math.min(availableParallelism(), concurrency)
    this.#piscina = new Piscina({
      filename: new URL(`./worker${extname(import.meta.url)}`, import.meta.url).href,
      minThreads: threads,
      maxThreads: threads,
      concurrentTasksPerWorker: concurrency,
      atomics: 'disabled',
      recordTiming: false,
      workerData: settings,
      // The host's own flags, such as --eval, are not for these.
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 12, maxOldGenerationSizeMb: 256 },
    })
    // A thread that crashes fails its tasks, which says all that there is to say.
    this.#piscina.on('error', () => undefined)
  }

  /** Writes the account's next version, unless its file is current. */
  fetchRepo(task: FetchTask): Promise<Pick<Downloaded, 'outcome' | 'received' | 'commit'>> {
    return this.#run('fetchRepo', task)
  }

  listChanges(task: ChangesTask): Promise<void> {
    return this.#run('listChanges', task)
  }

  close(): Promise<void> {
    return this.#piscina.destroy()
  }

  async #run<T>(name: string, task: object): Promise<T> {
    const reply = (await this.#piscina.run(task, { name })) as Reply<T>
    if ('value' in reply) return reply.value
    const { code, message, isFetch, ...details } = reply.failure
    throw isFetch
      ? new GatewayError(code as GatewayErrorCode, message, details)
      : Object.assign(new Error(message), { code })
  }
}

import { extname } from 'node:path'
import { MessageChannel, type Worker } from 'node:worker_threads'
import { Piscina } from 'piscina'
import { GatewayError, overloaded, shuttingDown } from '../errors.ts'
import { FormatError } from '../format/errors.ts'
import type { Log } from '../log.ts'
import { discarded } from '../memory/tuning.ts'
import { Channel, CHANNEL_CLOSED } from './channel.ts'
import type { Failure, FromWorker, Task, ToWorker, WorkerSettings } from './task.ts'

/** A task in a worker. It has to be closed, which ends it if it is still running. */
export interface Run {
  /** The worker's next bytes or message. Throws if the task has failed. */
  next(): Promise<Uint8Array | Exclude<FromWorker, Failure>>
  close(): void
}

function rebuildFailure({ code, message, stack }: Failure): Error {
  if (code === 'NotEnoughResources') return overloaded(message)
  return code ? new FormatError(code, message) : Object.assign(new Error(message), { stack })
}

/** Worker threads that each interleave the jobs that they are given. */
export class Pool {
  readonly #piscina: Piscina
  #closed = false

  constructor(workers: number, settings: WorkerSettings, log: Log) {
    this.#piscina = new Piscina({
      filename: new URL(`./worker${extname(import.meta.url)}`, import.meta.url).href,
      minThreads: workers,
      maxThreads: workers,
      concurrentTasksPerWorker: 2 ** 16,
      // A worker that slept in Atomics.wait would not hear its jobs' ports.
      atomics: 'disabled',
      recordTiming: false,
      workerData: settings,
      // Frequent small collections free dead buffers early, which keeps the resident size down.
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    })
    this.#piscina.on('error', (err) => log.error({ err }, 'a worker thread crashed'))
  }

  get threads(): Worker[] {
    return this.#piscina.threads
  }

  start(task: Task, input: AsyncIterable<Uint8Array>): Run {
    if (this.#closed) throw this.#lost(undefined)
    const { port1, port2 } = new MessageChannel()
    const channel = new Channel<FromWorker, ToWorker>(port1)
    this.#piscina
      .run({ task, port: port2 }, { transferList: [port2] })
      .catch((cause) => channel.fail(this.#lost(cause)))
    const feed = async (): Promise<void> => {
      for await (const chunk of input) {
        await channel.send(chunk)
        discarded(chunk.length)
      }
      channel.post({ type: 'end' })
    }
    // A closed channel means that the worker has said its last, which is the better error.
    feed().catch((error) => error === CHANNEL_CLOSED || channel.fail(error))
    return {
      next: async () => {
        const message = await channel.receive().catch((error: unknown) => {
          throw error === CHANNEL_CLOSED ? this.#lost(error) : error
        })
        if (!(message instanceof Uint8Array) && message.type === 'failed') throw rebuildFailure(message)
        return message
      },
      close() {
        channel.fail(CHANNEL_CLOSED)
        channel.close()
      },
    }
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#piscina.destroy()
  }

  #lost(cause: unknown): GatewayError {
    if (this.#closed) return shuttingDown()
    return new GatewayError('InternalServerError', 'the worker thread that ran this job crashed', { cause })
  }
}

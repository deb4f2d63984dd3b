import { extname } from 'node:path'
import { MessageChannel, type Worker } from 'node:worker_threads'
import { Piscina } from 'piscina'
import { GatewayError, overloaded, shuttingDown } from '../errors.ts'
import { spillingScratch } from '../files/spill.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { FormatError } from '../../format/errors.ts'
import { Scratch } from '../../format/spill/scratch.ts'
import type { Log } from '../log.ts'
import { discarded, forcesCollections } from '../memory/tuning.ts'
import { JobPort, PORT_CLOSED } from './job-port.ts'
import { runJob } from './job.ts'
import type {
  Failure,
  FileResults,
  FileTask,
  FileWork,
  FromWorker,
  Task,
  ToWorker,
  WorkerData,
  WorkerSettings,
} from './task.ts'

/** A task in a worker. It has to be closed, which ends it if it is still running. */
export interface Run {
  /** The worker's next bytes or message. Throws if the task has failed. */
  next(): Promise<Uint8Array | Exclude<FromWorker, Failure>>
  close(): void
}

function rebuildFailure({ code, system, message, stack }: Failure): Error {
  if (code === 'NotEnoughResources') return overloaded(message)
  return code ? new FormatError(code, message) : Object.assign(new Error(message), { stack }, system)
}

/** A thread costs more to start than a small repo does to convert, so another is started only when all are busy. */
function growingTo(count: number): ConstructorParameters<typeof Piscina>[0] {
  return {
    minThreads: 1,
    idleTimeout: Infinity,
    loadBalancer(_task, workers) {
      const leastBusy = workers.toSorted((a, b) => a.currentUsage - b.currentUsage).at(0)
      // For null, Piscina starts a thread, and holds the task until one is ready.
      return leastBusy && (leastBusy.currentUsage === 0 || workers.length === count) ? leastBusy : null
    },
  }
}

function startThreads(count: number, settings: WorkerSettings): Piscina {
  return new Piscina({
    filename: new URL(`./worker${extname(import.meta.url)}`, import.meta.url).href,
    ...(settings.forCommand ? growingTo(count) : { minThreads: count }),
    maxThreads: count,
    concurrentTasksPerWorker: 2 ** 16,
    // A worker that slept in Atomics.wait would not hear its jobs' ports.
    atomics: 'disabled',
    recordTiming: false,
    workerData: { ...settings, forcesCollections: forcesCollections() } satisfies WorkerData,
    // The flags of a program that embeds us, such as --eval, are not for these.
    execArgv: [],
    // Frequent small collections free dead buffers early, which keeps the resident size down.
    resourceLimits: settings.forCommand
      ? { maxYoungGenerationSizeMb: 12, maxOldGenerationSizeMb: 256 }
      : { maxYoungGenerationSizeMb: 6 },
  })
}

/**
 * Worker threads that each interleave the jobs that they are given. With no threads the same jobs run on the calling
 * one, which is quicker for a single repo than starting another.
 */
export class Pool {
  readonly #workers: Piscina | Scratch
  #closed = false

  /** A thread that crashes fails its jobs, with or without a log. */
  constructor(threads: number, settings: WorkerSettings, log?: Log) {
    this.#workers =
      threads === 0
        ? spillingScratch(settings.spillDirectory, settings.pages)
        : startThreads(threads, settings).on('error', (err) => log?.error({ err }, 'a worker thread crashed'))
  }

  get threads(): Worker[] {
    return this.#workers instanceof Scratch ? [] : this.#workers.threads
  }

  start(task: Task | FileTask, input?: AsyncIterable<Uint8Array>): Run {
    if (this.#closed) throw this.#lost(undefined)
    const { port1, port2 } = new MessageChannel()
    const port = new JobPort<FromWorker, ToWorker>(port1)
    const job = { task, port: port2 }
    const running =
      this.#workers instanceof Scratch
        ? runJob(job, this.#workers)
        : this.#workers.run(job, { transferList: [port2] })
    running.catch((cause) => port.fail(this.#lost(cause)))
    const feed = async (): Promise<void> => {
      for await (const chunk of input ?? []) {
        await port.send(chunk)
        discarded(chunk.length)
      }
      port.post({ type: 'end' })
    }
    // A closed port means that the worker has ended the job, and its last message has the better error.
    feed().catch((error) => error === PORT_CLOSED || port.fail(error))
    return {
      next: async () => {
        const message = await port.receive().catch((error: unknown) => {
          throw error === PORT_CLOSED ? this.#lost(error) : error
        })
        if (!(message instanceof Uint8Array) && message.type === 'failed') throw rebuildFailure(message)
        return message
      },
      close() {
        port.fail(PORT_CLOSED)
        port.close()
      },
    }
  }

  /** Runs a task on saved files to its end. */
  async read<Work extends FileWork>(
    task: FileTask<Work>,
    signal?: AbortSignal,
    onLines?: (lines: Uint8Array) => void,
  ): Promise<FileResults[Work['kind']]> {
    const run = this.start(task)
    try {
      for (;;) {
        const message = await unlessAborted(run.next(), signal)
        if (message instanceof Uint8Array) onLines?.(message)
        else if (message.type === 'done') return message.result as FileResults[Work['kind']]
      }
    } finally {
      run.close()
    }
  }

  async close(): Promise<void> {
    this.#closed = true
    if (!(this.#workers instanceof Scratch)) await this.#workers.destroy()
  }

  #lost(cause: unknown): GatewayError {
    if (this.#closed) return shuttingDown()
    return new GatewayError('InternalServerError', 'the worker thread that ran this job crashed', { cause })
  }
}

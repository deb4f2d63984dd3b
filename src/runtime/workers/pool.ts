import { createRequire } from 'node:module'
import { MessageChannel, type Worker } from 'node:worker_threads'
import type { Piscina } from 'piscina'
import { GatewayError, overloaded, shuttingDown } from '../errors.ts'
import { spillingScratch } from '../files/spill.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { FormatError } from '../../format/errors.ts'
import type { Scratch } from '../../format/spill/scratch.ts'
import type { Log } from '../log.ts'
import { discarded, forcesCollections } from '../memory/tuning.ts'
import { JobPort, PORT_CLOSED } from './job-port.ts'
import { runJob } from './job.ts'
import { SMALL, tryAsSmall } from './small-job.ts'
import type {
  Failure,
  FileResults,
  FileTask,
  FileWork,
  FromWorker,
  Job,
  Task,
  ToWorker,
  WorkerData,
  WorkerSettings,
} from './task.ts'
import { localWires, wireOver } from './wire.ts'

const require = createRequire(import.meta.url)

/** A task in a worker. It has to be closed, which ends it if it is still running. */
export interface Run {
  /** The worker's next bytes or message. Throws if the task has failed. */
  next(): Promise<Uint8Array | Exclude<FromWorker, Failure>>
  close(): void
}

/**
 * Holds back a job that is not small until there is memory for it. Resolves to its input, from the first byte, and to what
 * has to be called when the job ends. The signal aborts if the job is closed first.
 */
export type Gate = (input: Input, signal: AbortSignal) => Promise<{ input: Input; release(this: void): void }>
type Input = AsyncIterable<Uint8Array> | Uint8Array[]

function rebuildFailure({ code, system, message, stack }: Failure): Error {
  if (code === 'NotEnoughResources') return overloaded(message)
  return code ? new FormatError(code, message) : Object.assign(new Error(message), { stack }, system)
}

function unlessFailure(message: Uint8Array | FromWorker): Awaited<ReturnType<Run['next']>> {
  if (!(message instanceof Uint8Array) && message.type === 'failed') throw rebuildFailure(message)
  return message
}

function finishedRun(messages: (Uint8Array | FromWorker)[]): Run {
  const take = (): Uint8Array | FromWorker => {
    const message = messages.shift()
    if (message === undefined) throw PORT_CLOSED
    return message
  }
  return { next: () => new Promise((resolve) => resolve(unlessFailure(take()))), close: () => undefined }
}

/** A thread is slow to start, so another is started only when all are busy. */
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
  // Loaded only now, as most commands never start a thread.
  const { Piscina } = require('piscina') as typeof import('piscina')
  return new Piscina({
    // The bundle of `worker.ts`, which a thread loads in a third of the time that its modules take.
    filename: require.resolve('#worker'),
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
 * Worker threads that each interleave the jobs that they are given. Small jobs run on the calling thread instead, so a
 * command starts no thread until it has a large one. With no threads, every job runs on the calling one.
 */
export class Pool {
  readonly #count: number
  readonly #settings: WorkerSettings
  readonly #log: Log | undefined
  #workers: Piscina | undefined
  /** For the jobs that run on this thread. */
  readonly #scratch: Scratch
  #closed = false

  /** A thread that crashes fails its jobs, with or without a log. */
  constructor(threads: number, settings: WorkerSettings, log?: Log) {
    this.#count = threads
    this.#settings = settings
    this.#log = log
    this.#scratch = spillingScratch(settings.spillDirectory, settings.pages)
    if (threads > 0 && !settings.forCommand) this.#startThreads()
  }

  get threads(): Worker[] {
    return this.#workers?.threads ?? []
  }

  start(task: Task | FileTask, input?: AsyncIterable<Uint8Array>, gate?: Gate): Run {
    if (this.#closed) throw this.#lost(undefined)
    if (this.#count === 0) return this.#startJob(task, input ?? [])
    let run: Run | undefined
    let isClosed = false
    let atGate: AbortController | undefined
    let release: (() => void) | undefined
    const sizes = this.#settings.forCommand ? SMALL.command : SMALL.server
    const { promise: starting, resolve, reject } = Promise.withResolvers<Run>()
    const begin = async (): Promise<void> => {
      const attempt = await tryAsSmall(task, input, sizes, this.#scratch)
      if (gate && 'input' in attempt && !isClosed)
        ({ input: attempt.input, release } = await gate(
          attempt.input,
          (atGate = new AbortController()).signal,
        ))
      if (isClosed || this.#closed) {
        release?.()
        throw this.#lost(PORT_CLOSED)
      }
      resolve(
        (run = 'messages' in attempt ? finishedRun(attempt.messages) : this.#startJob(task, attempt.input)),
      )
    }
    begin().catch(reject)
    starting.catch(() => undefined)
    return {
      next: () => run?.next() ?? starting.then((started) => started.next()),
      close: () => {
        if (isClosed) return
        isClosed = true
        if (!run) {
          atGate?.abort()
          return reject(this.#lost(PORT_CLOSED))
        }
        run.close()
        release?.()
      },
    }
  }

  #startJob(task: Task | FileTask, input: Input): Run {
    let port: JobPort<FromWorker, ToWorker>
    let running: Promise<unknown>
    if (this.#count === 0) {
      const [near, far] = localWires()
      port = new JobPort(near)
      running = runJob(task, far, this.#scratch)
    } else {
      const { port1, port2 } = new MessageChannel()
      port = new JobPort(wireOver(port1))
      running = this.#startThreads().run({ task, port: port2 } satisfies Job, { transferList: [port2] })
    }
    running.catch((cause) => port.fail(this.#lost(cause)))
    const feed = async (): Promise<void> => {
      for await (const chunk of input) {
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
        return unlessFailure(message)
      },
      close() {
        port.fail(PORT_CLOSED)
        port.close()
      },
    }
  }

  #startThreads(): Piscina {
    return (this.#workers ??= startThreads(this.#count, this.#settings).on('error', (err) =>
      this.#log?.error({ err }, 'a worker thread crashed'),
    ))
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
    await this.#workers?.destroy()
  }

  #lost(cause: unknown): GatewayError {
    if (this.#closed) return shuttingDown()
    return new GatewayError('InternalServerError', 'the worker thread that ran this job crashed', { cause })
  }
}

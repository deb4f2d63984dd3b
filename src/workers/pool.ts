import { extname } from 'node:path'
import { MessageChannel, type Worker } from 'node:worker_threads'
import { Piscina } from 'piscina'
import type { Send } from '../compression/packer.ts'
import { GatewayError, overloaded, shuttingDown } from '../errors.ts'
import { FormatError } from '../format/errors.ts'
import { discarded } from '../memory/tuning.ts'
import { Channel, CHANNEL_CLOSED } from './channel.ts'
import type { FromWorker, SignedCommit, Task, ToWorker, WorkerSettings } from './task.ts'

export interface TaskHooks {
  /** Called before any output. It may throw to end the task. */
  onCommit?(this: void, commit: SignedCommit): void
  /** The author's key, resolved afresh. */
  freshKey?(this: void): Promise<string>
  /** Takes output that cannot wait to be whole. */
  send: Send
  /** Called once `send` has taken all that was held back. */
  onStreaming(this: void): void
}

function rebuildFailure(failure: Extract<FromWorker, { type: 'failed' }>): Error {
  if (failure.kind === 'format') return new FormatError(failure.code, failure.message)
  if (failure.kind === 'disk') return overloaded(failure.message)
  return Object.assign(new Error(failure.message), { stack: failure.stack })
}

/** Worker threads that each interleave many jobs, since a job spends most of its time waiting for its upstream. */
export class Pool {
  readonly #piscina: Piscina
  #closed = false

  constructor(
    workers: number,
    maxRunning: number,
    settings: WorkerSettings,
    onError: (error: Error) => void,
  ) {
    this.#piscina = new Piscina({
      filename: new URL(`./worker${extname(import.meta.url)}`, import.meta.url).href,
      minThreads: workers,
      maxThreads: workers,
      concurrentTasksPerWorker: Math.ceil(maxRunning / workers),
      // A worker that slept in Atomics.wait would not hear its jobs' ports.
      atomics: 'disabled',
      recordTiming: false,
      workerData: settings,
      // Frequent small collections free dead buffers early, which keeps the resident size down.
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    })
    this.#piscina.on('error', onError)
  }

  get threads(): Worker[] {
    return this.#piscina.threads
  }

  /** Resolves to the whole output, or to undefined once all of it has gone to `hooks.send`. */
  async run(task: Task, input: AsyncIterable<Uint8Array>, hooks: TaskHooks): Promise<Uint8Array | undefined> {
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
    try {
      for (;;) {
        const message = await channel.receive()
        if (message instanceof Uint8Array) {
          await hooks.send(message)
          discarded(message.length)
        } else if (message.type === 'commit') hooks.onCommit?.(message.commit)
        else if (message.type === 'rekey')
          channel.post({ type: 'key', signingKey: (await hooks.freshKey?.()) ?? '' })
        else if (message.type === 'streaming') hooks.onStreaming()
        else if (message.type === 'done') return message.whole
        else throw rebuildFailure(message)
      }
    } catch (error) {
      throw error === CHANNEL_CLOSED ? this.#lost(error) : error
    } finally {
      channel.fail(CHANNEL_CLOSED)
      channel.close()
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

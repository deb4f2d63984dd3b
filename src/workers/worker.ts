import { getPriority, setPriority } from 'node:os'
import { setImmediate } from 'node:timers/promises'
import type { MessagePort } from 'node:worker_threads'
import { workerData } from 'piscina'
import { pack } from '../compression/packer.ts'
import { asDiskError, hasCode } from '../errors.ts'
import { spillingScratch } from '../files/spill.ts'
import { verifyCommit } from '../format/account/signature.ts'
import { FormatError, messageOf } from '../format/errors.ts'
import { type Commit, requireAccount } from '../format/repo/commit.ts'
import { Workspace } from '../format/spill/workspace.ts'
import { Channel } from './channel.ts'
import type { Author, FromWorker, Task, ToWorker, WorkerSettings } from './task.ts'
import { transcode } from './transcode.ts'

/** A job gives way after this many milliseconds, so that a small repo never waits behind a large one. */
const TURN = 2
const FREE_PAGES_EVERY = 2000

// On Linux this is the one thread's priority, so the event loop gets a core as soon as it has a request to answer.
if (process.platform === 'linux') setPriority(Math.min(getPriority() + 5, 19))

const { spillDirectory, memoryBudget } = workerData as WorkerSettings
const scratch = spillingScratch(spillDirectory, memoryBudget)
setInterval(() => scratch.freeIdlePages(), FREE_PAGES_EVERY).unref()

/** One task's side of the conversation with the main thread. */
class Job {
  readonly channel: Channel<ToWorker, FromWorker>
  #freshKey: string | undefined
  #turnStart = performance.now()

  constructor(port: MessagePort) {
    this.channel = new Channel(port, (message) => {
      if (message.type === 'key') this.#freshKey = message.signingKey
      return message.type === 'key'
    })
  }

  async *input(): AsyncGenerator<Uint8Array, void> {
    for (
      let next = await this.channel.receive();
      next instanceof Uint8Array;
      next = await this.channel.receive()
    ) {
      yield next
    }
  }

  async *pace(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array, void> {
    for await (const chunk of chunks) {
      yield chunk
      if (performance.now() - this.#turnStart < TURN) continue
      await setImmediate()
      this.channel.assertOpen()
      this.#turnStart = performance.now()
    }
  }

  async approve(commit: Commit, { did, signingKey }: Author): Promise<void> {
    requireAccount(commit, did)
    try {
      await verifyCommit(commit, signingKey)
    } catch {
      // Asking now, with the download paused, saves fetching the repo twice after a key rotation.
      this.channel.post({ type: 'rekey' })
      await this.channel.until(() => this.#freshKey !== undefined)
      await verifyCommit(commit, (signingKey = String(this.#freshKey)))
    }
    this.channel.post({ type: 'commit', commit: { cid: commit.cid, rev: commit.rev, signingKey } })
  }
}

function describeFailure(error: unknown): FromWorker {
  if (error instanceof FormatError)
    return { type: 'failed', kind: 'format', code: error.code, message: error.message }
  const disk = asDiskError(error)
  if (hasCode(disk, 'NotEnoughResources')) return { type: 'failed', kind: 'disk', message: disk.message }
  return { type: 'failed', kind: 'bug', message: messageOf(error), stack: (error as Error).stack }
}

export default async function run({ task, port }: { task: Task; port: MessagePort }): Promise<void> {
  const job = new Job(port)
  const { channel } = job
  const workspace = new Workspace(scratch, task.limits)
  let last: FromWorker
  try {
    const output = transcode(task, job.pace(job.input()), {
      workspace,
      pace: (chunks) => job.pace(chunks),
      approve: (commit, author) => job.approve(commit, author),
    })
    const whole = await pack(
      job.pace(output),
      task.output,
      (bytes) => channel.send(bytes),
      () => channel.post({ type: 'streaming' }),
    )
    last = { type: 'done', whole: whole && new Uint8Array(whole) }
  } catch (error) {
    last = describeFailure(error)
  }
  workspace.close()
  channel.post(last)
  channel.close()
}

import { getPriority, setPriority } from 'node:os'
import { setImmediate } from 'node:timers/promises'
import type { MessagePort } from 'node:worker_threads'
import { workerData } from 'piscina'
import { rationWideWindows } from '../compression/decompress.ts'
import { pack } from '../compression/packer.ts'
import { asDiskError, hasCode } from '../errors.ts'
import { spillingScratch } from '../files/spill.ts'
import { signatureFault } from '../format/account/signature.ts'
import { free } from '../format/bytes/buffers.ts'
import { FormatError } from '../format/errors.ts'
import { type Commit, requireAccount } from '../format/repo/commit.ts'
import { Workspace } from '../format/spill/workspace.ts'
import { discarded } from '../memory/tuning.ts'
import { Channel } from './channel.ts'
import type { Author, Failure, FromWorker, Task, ToWorker, WorkerSettings } from './task.ts'
import { transcode } from './transcode.ts'

/** A job gives way after this many milliseconds, so that a small repo never waits behind a large one. */
const TURN = 2
const FREE_PAGES_EVERY = 2000

// On Linux this is the one thread's priority, so the event loop gets a core as soon as it has a request to answer.
if (process.platform === 'linux') setPriority(Math.min(getPriority() + 5, 19))

rationWideWindows()
const { spillDirectory, pages } = workerData as WorkerSettings
const scratch = spillingScratch(spillDirectory, pages)
setInterval(() => scratch.freeIdlePages(), FREE_PAGES_EVERY).unref()

function describeFailure(thrown: unknown): Failure {
  const error = asDiskError(thrown) as Error
  const code = error instanceof FormatError || hasCode(error, 'NotEnoughResources') ? error.code : undefined
  return { type: 'failed', code: code as Failure['code'], message: error.message, stack: error.stack }
}

export default async function run({ task, port }: { task: Task; port: MessagePort }): Promise<void> {
  const channel = new Channel<ToWorker, FromWorker>(port)
  const workspace = new Workspace(scratch, task.limits)
  let turnStart = performance.now()

  async function* input(): AsyncGenerator<Uint8Array, void> {
    for (let next; (next = await channel.receive()) instanceof Uint8Array; free(next)) {
      discarded(next.length)
      yield next
    }
  }

  async function* pace(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array, void> {
    for await (const chunk of chunks) {
      yield chunk
      if (performance.now() - turnStart < TURN) continue
      await setImmediate()
      channel.assertOpen()
      turnStart = performance.now()
    }
  }

  async function report(commit: Commit, { did, signingKey }: Author, patched = false): Promise<void> {
    requireAccount(commit, did)
    const fault = await signatureFault(signingKey, commit.unsigned, commit.signature)
    channel.post({
      type: 'commit',
      commit: { cid: commit.cid, rev: commit.rev, unproven: fault ? commit.bytes : undefined, patched },
    })
  }

  try {
    const output = pace(transcode(task, pace(input()), { workspace, pace, report }))
    const packed = await pack(
      output,
      task.output,
      (bytes) => channel.send(bytes),
      () => channel.post({ type: 'streaming' }),
    )
    const whole = packed && (packed.length === packed.buffer.byteLength ? packed : new Uint8Array(packed))
    channel.post({ type: 'done', whole }, whole && [whole.buffer as ArrayBuffer])
  } catch (error) {
    channel.post(describeFailure(error))
  }
  workspace.close()
  channel.close()
}

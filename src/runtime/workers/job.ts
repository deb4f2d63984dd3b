// One task, from its first message to its last.
import { setImmediate } from 'node:timers/promises'
import { systemClock } from '../clock.ts'
import { pack, type Send } from '../compression/packer.ts'
import { codeOf, hasCode } from '../errors.ts'
import { examine } from '../files/saved-repo.ts'
import { signatureFault } from '../../format/account/signature.ts'
import { free } from '../../format/bytes/buffers.ts'
import type { Pace } from '../../format/bytes/input.ts'
import { FormatError } from '../../format/errors.ts'
import { type Commit, requireAccount } from '../../format/repo/commit.ts'
import type { Scratch } from '../../format/spill/scratch.ts'
import { Workspace } from '../../format/spill/workspace.ts'
import { discarded } from '../memory/tuning.ts'
import { listChanges } from './changes.ts'
import { JobPort } from './job-port.ts'
import { listLinks } from './links.ts'
import { checkSignatures } from './signatures.ts'
import type { Author, Failure, FileTask, FromWorker, Task, ToWorker } from './task.ts'
import { transcode } from './transcode.ts'
import type { Wire } from './wire.ts'

/** A job yields after this many milliseconds, so that a small repo never waits behind a large one. */
const TIME_SLICE = 2

function describeFailure(thrown: unknown): Failure {
  const error = thrown as Error
  const code = error instanceof FormatError || hasCode(error, 'NotEnoughResources') ? error.code : undefined
  const system = 'syscall' in error ? { code: codeOf(error), syscall: error.syscall } : undefined
  return { type: 'failed', code: code as Failure['code'], system, message: error.message, stack: error.stack }
}

/** The bytes in a buffer of their own. */
function transferable(bytes: Uint8Array): Uint8Array {
  return bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes)
}

/** A task's way to whoever has started it. */
export interface Channel {
  input: AsyncIterable<Uint8Array>
  pace: Pace
  send: Send
  post(this: void, message: FromWorker, transfer?: ArrayBuffer[]): void
  /** Whether the input's end has come. */
  hasAllInput(this: void): boolean
}

async function convert(task: Task, channel: Channel, workspace: Workspace): Promise<void> {
  const { input, pace, send, post, hasAllInput } = channel
  async function report(commit: Commit, { did, signingKey }: Author, patched = false): Promise<void> {
    requireAccount(commit, did)
    const fault = signingKey !== null && (await signatureFault(signingKey, commit.unsigned, commit.signature))
    post({
      type: 'commit',
      commit: { cid: commit.cid, rev: commit.rev, unproven: fault ? commit.bytes : undefined, patched },
    })
  }
  const reportHeld = ({ cid, rev }: Pick<Commit, 'cid' | 'rev'>): void =>
    post({ type: 'commit', commit: { cid, rev, unproven: undefined, patched: false } })
  let result: unknown
  const conclude = (found: unknown): void => void (result = found)
  const output = pace(transcode(task, pace(input), { workspace, pace, report, reportHeld, conclude }))
  const packed = await pack(output, task.output, send, {
    // No one follows an output that may be held for ever.
    mayStall: () => !hasAllInput() && task.output.hold !== Infinity,
    onStreaming: (fingerprint) => post({ type: 'streaming', fingerprint }),
  })
  const whole = packed.whole && transferable(packed.whole)
  post({ type: 'done', ...packed, whole, result }, whole && [whole.buffer as ArrayBuffer])
}

function resultOf({ work }: FileTask, { pace, send }: Channel, workspace: Workspace): Promise<unknown> {
  switch (work.kind) {
    case 'examine':
      return examine(work, workspace, pace)
    case 'changes':
      return listChanges(work, workspace, pace, send)
    case 'links':
      return listLinks(work, workspace, pace, send)
    case 'signatures':
      return checkSignatures(work.checks)
  }
}

/** Its last message is `done` or `failed`. */
export async function perform(task: Task | FileTask, channel: Channel, scratch: Scratch): Promise<void> {
  const workspace = new Workspace(scratch, task.limits)
  try {
    if ('output' in task) await convert(task, channel, workspace)
    else channel.post({ type: 'done', result: await resultOf(task, channel, workspace) })
  } catch (error) {
    channel.post(describeFailure(error))
  }
  workspace.close()
}

/** Performs a task of any size, in slices of time, with its input and output flowing over the wire. */
export async function runJob(task: Task | FileTask, wire: Wire, scratch: Scratch): Promise<void> {
  const port = new JobPort<ToWorker, FromWorker>(wire)
  let sliceStart = systemClock.now()

  async function* input(): AsyncGenerator<Uint8Array, void> {
    for (let next; (next = await port.receive()) instanceof Uint8Array; free(next)) {
      discarded(next.length)
      yield next
    }
  }

  async function* pace<Chunk>(chunks: AsyncIterable<Chunk>): AsyncGenerator<Chunk, void> {
    for await (const chunk of chunks) {
      yield chunk
      if (systemClock.now() - sliceStart < TIME_SLICE) continue
      await setImmediate()
      port.assertOpen()
      sliceStart = systemClock.now()
    }
  }

  const channel: Channel = {
    input: input(),
    pace,
    send: (bytes) => port.send(bytes),
    post: (message, transfer) => port.post(message, transfer),
    // The only message that a job is sent is the input's end.
    hasAllInput: () => port.hasMessage,
  }
  await perform(task, channel, scratch)
  port.close()
}

import { existsSync, rmSync } from 'node:fs'
import { type GatewayError, isAccountError, isBadData } from '../errors.ts'
import { readFileChunks } from '../files/api.ts'
import { savedRepoAt } from '../files/saved-repo.ts'
import type { Identity } from '../format/account/did-document.ts'
import { concat } from '../format/bytes/buffers.ts'
import { encodeText, quote } from '../format/bytes/text.ts'
import { messageOf } from '../format/errors.ts'
import type { Commit } from '../format/repo/commit.ts'
import { jsonLine } from '../format/repo/record.ts'
import { discarded } from '../memory/tuning.ts'
import type { SyncFolder } from './folder.ts'
import type { SyncResult } from './run.ts'
import type { Threads } from './threads.ts'

/** Takes change lines. */
export interface ChangeSink {
  /**
   * `lines` come whole, in batches. `onKept` has to be called once none of them can be lost any more, which may be
   * after this has resolved.
   */
  write(lines: AsyncIterable<Uint8Array> | Iterable<Uint8Array>, onKept: () => void): Promise<void>
  /** Resolves once every `onKept` has been called. */
  flush?(): Promise<void>
}

/** A fault that is not one account's, and so ends the run. */
export class SyncStopped extends Error {}

const STATUSES: Partial<Record<string, string>> = {
  RepoNotFound: 'deleted',
  RepoDeactivated: 'deactivated',
  RepoTakendown: 'takendown',
  RepoSuspended: 'suspended',
}

export function statusOf(error: unknown): string | undefined {
  return isAccountError(error) ? STATUSES[(error as GatewayError).code] : undefined
}

async function* wholeLines(path: string): AsyncGenerator<Uint8Array, void> {
  let rest: Uint8Array = new Uint8Array(0)
  for await (const chunk of readFileChunks(path)) {
    const bytes = concat([rest, chunk])
    const end = bytes.lastIndexOf(0x0a) + 1
    rest = bytes.subarray(end)
    discarded(2 * chunk.length)
    if (end > 0) yield bytes.subarray(0, end)
  }
}

/** Takes one account's file from a version to the next, and hands over the changes on the way. */
export class Updater {
  readonly #folder: SyncFolder
  readonly #threads: Threads
  readonly #sink: ChangeSink | undefined
  readonly #prune: boolean

  constructor(folder: SyncFolder, threads: Threads, sink: ChangeSink | undefined, prune: boolean) {
    this.#folder = folder
    this.#threads = threads
    this.#sink = sink
    this.#prune = prune
  }

  /** The commit in the account's file. Throws if a file of that name is another account's. */
  async held(did: string): Promise<Commit | undefined> {
    const path = this.#folder.fileOf(did)
    const commit = existsSync(path) ? (await savedRepoAt(path, {}))?.commit : undefined
    if (commit && commit.did !== did)
      throw new Error(`${quote(path)} holds the repo of ${commit.did}, and is left alone`)
    return commit
  }

  async update(identity: Identity): Promise<Pick<SyncResult, 'outcome' | 'rev' | 'received' | 'warning'>> {
    const { did } = identity
    const folder = this.#folder
    const { outcome, received, commit } = await this.#threads.fetchRepo({
      identity,
      file: folder.fileOf(did),
      next: folder.nextOf(did),
    })
    return { outcome, received, rev: commit.rev, warning: await this.finish(did) }
  }

  /** Hands over the changes up to the next version, and then makes that the file. Resolves to a warning, if there is one. */
  async finish(did: string): Promise<string | undefined> {
    const folder = this.#folder
    const file = folder.fileOf(did)
    const next = existsSync(folder.nextOf(did)) ? folder.nextOf(did) : undefined
    // Whoever was told that the account had gone may have dropped its records.
    const restate = folder.inactiveStatus(did) !== undefined
    if (!this.#sink || !(next || restate)) return void folder.settle(did)

    const task = {
      old: existsSync(file) ? file : undefined,
      next: next ?? file,
      lines: folder.temporaryFile(),
      restate,
    }
    let warning: string | undefined
    try {
      await this.#threads.listChanges(task).catch(async (error: unknown) => {
        if (!(task.old && isBadData(error))) throw error
        await this.#threads.listChanges({ ...task, old: undefined })
        warning = 'its old file was damaged, so every record is listed as created, and no delete is'
      })
      await this.#hand(wholeLines(task.lines), () => folder.settle(did))
    } finally {
      rmSync(task.lines, { force: true })
    }
    return warning
  }

  async retire(did: string, status: string): Promise<void> {
    const folder = this.#folder
    const isHeld = (await this.held(did)) !== undefined
    const noted = folder.inactiveStatus(did)
    const done = (): void => {
      if (isHeld && this.#prune) folder.prune(did)
      else if (isHeld && this.#sink) folder.noteInactive(did, status)
    }
    if (!this.#sink || noted === status) return done()
    if (isHeld) folder.noteInactive(did, '')
    await this.#hand([encodeText(jsonLine({ action: 'account', did, status }))], done)
  }

  async #hand(lines: Parameters<ChangeSink['write']>[0], onKept: () => void): Promise<void> {
    await this.#sink?.write(lines, onKept).catch((cause: unknown) => {
      throw new SyncStopped(messageOf(cause), { cause })
    })
  }
}

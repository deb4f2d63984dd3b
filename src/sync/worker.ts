// A thread that fetches, verifies and writes whole accounts, many at a time. It changes no account's file.
import { existsSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { workerData } from 'piscina'
import { Fetcher } from '../client/fetcher.ts'
import { type Downloaded, type SaveOptions, saveRepo } from '../client/save.ts'
import { packAll } from '../compression/packer.ts'
import type { Config } from '../config/settings.ts'
import { codeOf, GatewayError } from '../errors.ts'
import { NODE, readFileChunks } from '../files/api.ts'
import { type Target, writeAtomically } from '../files/output-file.ts'
import type { Identity } from '../format/account/did-document.ts'
import { workspaceFor } from '../format/api.ts'
import { changeLine, changesBetween } from '../format/changes/compare.ts'
import { baseOf, openSource } from '../format/changes/read.ts'
import { FormatError } from '../format/errors.ts'
import { Selection } from '../format/repo/selection.ts'
import { discarded } from '../memory/tuning.ts'
import { rejectionOf } from '../upstream/rejection.ts'

export interface SyncSettings {
  config: Config
  gateway: string | undefined
  collections: string[]
  target: Target
  /** Whether anyone takes the changes. Then a version has to be on the disk before they are handed over. */
  durable: boolean
}

export interface FetchTask {
  identity: Identity
  file: string
  next: string
}

export interface ChangesTask {
  /** Undefined if every record is new. */
  old: string | undefined
  next: string
  /** Where the change lines go. */
  lines: string
  /** Records that have not changed are listed too, as created. */
  restate: boolean
}

/** An error does not keep its class on the way between threads. */
export type Reply<T> =
  | { value: T }
  | { failure: Pick<GatewayError, 'message' | 'retryAt' | 'passing'> & { code?: string; isFetch: boolean } }

const { config, gateway, collections, target, durable } = workerData as SyncSettings
const fetcher = new Fetcher(config, gateway)

async function replying<T>(work: Promise<T>, subject: string): Promise<Reply<T>> {
  try {
    return { value: await work }
  } catch (thrown) {
    const error = (thrown instanceof FormatError ? rejectionOf(thrown, subject) : thrown) as GatewayError
    const { message, retryAt, passing } = error
    return {
      failure: { code: codeOf(error), message, retryAt, passing, isFetch: error instanceof GatewayError },
    }
  }
}

export function fetchRepo({
  identity,
  file,
  next,
}: FetchTask): Promise<Reply<Pick<Downloaded, 'outcome' | 'received' | 'commit'>>> {
  const account = { identity, recency: 'refreshed', refresh: () => Promise.resolve(identity) } as const
  const write: SaveOptions['write'] = (chunks) =>
    writeAtomically(next, (send) => packAll(freeing(chunks), target, send), durable || existsSync(file))
  const saving = saveRepo(fetcher, account, {
    selection: Selection.ofCollections(collections),
    target,
    earlier: file,
    write,
  })
  return replying(
    saving.then(({ outcome, received, commit }) => ({ outcome, received, commit })),
    `the repo of ${identity.did}`,
  )
}

async function* freeing(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array, void> {
  for await (const chunk of chunks) {
    discarded(chunk.length)
    yield chunk
  }
}

async function writeLines({ old, next, lines, restate }: ChangesTask): Promise<void> {
  const workspace = workspaceFor(NODE, config)
  const selection = Selection.ofCollections(collections)
  const handle = await open(lines, 'w')
  try {
    const archive = await openSource(readFileChunks(next), workspace, NODE.decompress)
    const before =
      old === undefined
        ? []
        : baseOf(readFileChunks(old), workspace, NODE.decompress, selection).entries(archive.commit)
    for await (const changes of changesBetween(before, archive.entries(selection), archive.commit, restate)) {
      await handle.writeFile(changes.map(changeLine).join(''))
    }
  } finally {
    workspace.close()
    await handle.close()
  }
}

export function listChanges(task: ChangesTask): Promise<Reply<void>> {
  return replying(writeLines(task), task.next)
}

export default fetchRepo

import { verifyCommit } from './account/signature.ts'
import { formatCid } from './bytes/cid.ts'
import { type ByteSource, unlessAborted } from './bytes/input.ts'
import { quote } from './bytes/text.ts'
import { toWebStream } from './bytes/web-stream.ts'
import type { Change } from './changes/compare.ts'
import { asWhole, openPatched, type Patched } from './changes/patch.ts'
import { baseOf, changesSince } from './changes/read.ts'
import { isFormatName, writeArchive } from './codecs/formats.ts'
import { provenEntries } from './codecs/star-lite/writer.ts'
import { openStarGate } from './codecs/stargate/reader.ts'
import { ArgumentError } from './errors.ts'
import { checkOptions, READ_OPTIONS } from './options.ts'
import { type Decompress, openArchive, unwrap } from './recognise/open.ts'
import type { Archive, FormatName } from './repo/archive.ts'
import { type Commit, requireAccount, requireCommit } from './repo/commit.ts'
import type { Entries } from './repo/entries.ts'
import { DEFAULT_LIMITS, HIGHEST_LIMITS } from './repo/limits.ts'
import { recordsIn, type RepoRecord } from './repo/record.ts'
import { type Collections, Selection } from './repo/selection.ts'
import { type CollectionSize, Tally, tallyOf } from './repo/tally.ts'
import type { IndexedRepo } from './segments/indexed-repo.ts'
import type { Scratch } from './spill/scratch.ts'
import { Workspace } from './spill/workspace.ts'

export interface ReadOptions {
  /** The account's `did:key`, or a function that finds it. Without this the signature is not checked. */
  signingKey?: string | ((did: string) => string | Promise<string>)
  /** The account that the commit has to belong to. */
  did?: string
  /** NSIDs, or prefixes such as `app.bsky.graph.*`. Only these are read, and all of them have to be there. */
  collections?: Collections
  /** An earlier version of the repo, in any format. With it the source may be a diff, as `getRepo?since=` gives. */
  base?: ByteSource
  /** Ends the call, which then rejects with the signal's reason. */
  signal?: AbortSignal
  /** Bytes of decoded input, and of output. Default 4 GiB. */
  maxRepoSize?: number
  /** Default 1 MiB. */
  maxRecordSize?: number
}

export interface ConvertOptions extends ReadOptions {
  to: FormatName
}

export interface StarGateOptions extends Omit<ReadOptions, 'collections' | 'base'> {
  /** The commit CID, the collection and the record key in the URL that was fetched. */
  commit: string
  collection?: string
  rkey?: string
  /** Whether the URL had `?noleaves`. */
  noLeaves?: boolean
}

/** What a read that ran to its end has proven. */
export interface Verified {
  format: FormatName
  /** Absent from a STAR-lite slice, which proves only that its records match its own root. */
  commit: { cid: string; did: string; rev: string | undefined; version: number } | undefined
  root: string
  /** The key under which the signature holds, or undefined if none was given and it was not checked. */
  signedBy: string | undefined
  records: number
  collections: Record<string, CollectionSize>
}

/** What differs between Node and a browser. */
export interface Platform {
  scratch(): Scratch
  decompress: Decompress
}

export interface RepoApi {
  /** Reads a whole archive and checks it. Rejects with a `FormatError` unless it is sound. */
  verifyRepo(this: void, source: ByteSource, options?: ReadOptions): Promise<Verified>
  /** Like `verifyRepo`, and rejects unless the commit proves that no record of `collections` is left out. */
  verifySlice(
    this: void,
    source: ByteSource,
    options: ReadOptions & { collections: Collections },
  ): Promise<Verified>
  /**
   * The records in key order. None is yielded before it is proven, so leaving the loop early is safe: for
   * STAR-lite that means that the first comes once the whole archive has been read. If the loop ends without an
   * error, no record was left out.
   */
  readRecords(this: void, source: ByteSource, options?: ReadOptions): AsyncGenerator<RepoRecord, Verified>
  /** The archive in another format, uncompressed. The stream fails, and does not end, if the input is unsound. */
  convertRepo(this: void, source: ByteSource, options: ConvertOptions): ReadableStream<Uint8Array>
  /** The creates, updates and deletes from `old` to `next`, in key order. `next` is an archive or a diff, and the options are about it. */
  diffRepos(
    this: void,
    old: ByteSource,
    next: ByteSource,
    options?: Omit<ReadOptions, 'base'>,
  ): AsyncGenerator<Change, Verified>
  /** The records of a StarGate response, as `readRecords` gives them, with every message checked too. */
  readStarGate(this: void, source: ByteSource, options: StarGateOptions): AsyncGenerator<RepoRecord, Verified>
}

export function workspaceFor(platform: Platform, options: ReadOptions): Workspace {
  const limits = { ...DEFAULT_LIMITS }
  for (const name of ['maxRepoSize', 'maxRecordSize'] as const) {
    limits[name] = options[name] ?? limits[name]
    if (!(limits[name] > 0 && limits[name] <= HIGHEST_LIMITS[name])) {
      throw new ArgumentError(`${name} must be from 1 to ${HIGHEST_LIMITS[name]}`)
    }
  }
  return new Workspace(platform.scratch(), limits, options.signal)
}

/** Checks the commit's account and signature as far as the options ask, and returns the key that held. */
export async function checkCommit(
  found: Commit | undefined,
  options: ReadOptions,
): Promise<string | undefined> {
  const { did, signingKey } = options
  if (did === undefined && signingKey === undefined) return undefined
  const commit = requireCommit(found, 'checking its author')
  if (did !== undefined) requireAccount(commit, did)
  const key =
    typeof signingKey === 'function'
      ? await unlessAborted(Promise.resolve(signingKey(commit.did)), options.signal)
      : signingKey
  if (signingKey !== undefined) await verifyCommit(commit, String(key))
  return key
}

export function verified(
  { format, commit, root }: Pick<Archive, 'format' | 'commit' | 'root'>,
  signedBy: string | undefined,
  { records, collections }: Tally,
): Verified {
  return {
    format,
    commit: commit && { cid: commit.cid, did: commit.did, rev: commit.rev, version: commit.version },
    root: formatCid(root),
    signedBy,
    records,
    collections,
  }
}

export async function* recordsOf(
  entries: Entries,
  did: string | undefined,
  signal?: AbortSignal,
): AsyncGenerator<RepoRecord, Tally> {
  const tally = new Tally()
  for await (const batch of entries) {
    tally.add(batch)
    for (const record of recordsIn(batch, did)) {
      signal?.throwIfAborted()
      yield record
    }
  }
  return tally
}

/** Opens the source as the options ask, and checks its commit. `indexed` is their base, by its index. */
export async function openChecked(
  platform: Platform,
  source: ByteSource,
  options: ReadOptions,
  workspace: Workspace,
  indexed?: IndexedRepo,
): Promise<{ archive: Patched; selection: Selection; signedBy: string | undefined }> {
  const selection = Selection.ofCollections(options.collections)
  const { input } = await unwrap(source, workspace, platform.decompress)
  const archive =
    options.base === undefined
      ? asWhole(await openArchive(input, workspace))
      : await openPatched(input, workspace, baseOf(options.base, workspace, platform.decompress, { indexed }))
  const signedBy = await checkCommit(archive.commit, options)
  await archive.complete(selection)
  return { archive, selection, signedBy }
}

export function createApi(platform: Platform): RepoApi {
  async function verify(source: ByteSource, options: ReadOptions, needsCommit: boolean): Promise<Verified> {
    checkOptions(options, READ_OPTIONS)
    const workspace = workspaceFor(platform, options)
    try {
      const { archive, selection, signedBy } = await openChecked(platform, source, options, workspace)
      if (needsCommit) requireCommit(archive.commit, 'proving that nothing is left out')
      return verified(archive, signedBy, await tallyOf(archive.entries(selection)))
    } finally {
      workspace.close()
    }
  }

  async function* convert(source: ByteSource, options: ConvertOptions): AsyncGenerator<Uint8Array, void> {
    checkOptions(options, ['to', ...READ_OPTIONS])
    if (!isFormatName(options.to)) throw new ArgumentError(`${quote(String(options.to))} is not a format`)
    const workspace = workspaceFor(platform, options)
    try {
      const { archive, selection } = await openChecked(platform, source, options, workspace)
      yield* writeArchive(archive, options.to, selection)
    } finally {
      workspace.close()
    }
  }

  return {
    verifyRepo: (source, options = {}) => verify(source, options, false),
    verifySlice: (source, options) => verify(source, options, true),
    convertRepo: (source, options) => toWebStream(convert(source, options)),

    async *readRecords(source, options = {}) {
      checkOptions(options, READ_OPTIONS)
      const workspace = workspaceFor(platform, options)
      try {
        const { archive, selection, signedBy } = await openChecked(platform, source, options, workspace)
        return verified(
          archive,
          signedBy,
          yield* recordsOf(provenEntries(archive, selection), archive.commit?.did, options.signal),
        )
      } finally {
        workspace.close()
      }
    },

    async *diffRepos(old, next, options = {}) {
      checkOptions(options, READ_OPTIONS)
      const workspace = workspaceFor(platform, options)
      try {
        const selection = Selection.ofCollections(options.collections)
        const base = baseOf(old, workspace, platform.decompress, { compared: selection })
        const archive = await openPatched(
          (await unwrap(next, workspace, platform.decompress)).input,
          workspace,
          base,
        )
        const signedBy = await checkCommit(archive.commit, options)
        const tally = new Tally()
        for await (const changes of changesSince(base, archive, selection, tally)) {
          for (const change of changes) {
            options.signal?.throwIfAborted()
            yield change
          }
        }
        return verified(archive, signedBy, tally)
      } finally {
        workspace.close()
      }
    },

    async *readStarGate(source, options) {
      checkOptions(
        options,
        READ_OPTIONS.map((name) => name.replace('collections', 'collection')),
      )
      const path = [options.collection, options.rkey].filter((segment) => segment !== undefined)
      const workspace = workspaceFor(platform, options)
      try {
        const { input } = await unwrap(source, workspace, platform.decompress)
        const request = { path, noLeaves: options.noLeaves ?? false }
        const { commit, entries } = await openStarGate(input, workspace, options.commit, request)
        const signedBy = await checkCommit(commit, options)
        return verified(
          { format: 'car', commit, root: commit.root },
          signedBy,
          yield* recordsOf(entries, commit.did, options.signal),
        )
      } finally {
        workspace.close()
      }
    },
  }
}

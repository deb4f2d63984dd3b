import { isValidNsid } from '@atproto/syntax'
import type { Identity } from '../../format/account/did-document.ts'
import { parseAccount } from '../../format/account/parse.ts'
import { verifyCommit } from '../../format/account/signature.ts'
import { urlUnder } from '../../format/account/url.ts'
import { matchesAt } from '../../format/bytes/buffers.ts'
import { chunksOf, Input } from '../../format/bytes/input.ts'
import { openCar } from '../../format/codecs/car/reader.ts'
import { STAR_L0_MAGIC } from '../../format/codecs/star-l0/layout.ts'
import { openStarL0 } from '../../format/codecs/star-l0/reader.ts'
import { checkOptions } from '../../format/options.ts'
import { requireAccount, requireCommit } from '../../format/repo/commit.ts'
import { withinRepoSize } from '../../format/repo/limits.ts'
import { entriesInRange, type Range, RANGE_OPTIONS, rangeIn, rangeUrl } from '../../format/repo/range.ts'
import { recordsIn, type RepoRecord } from '../../format/repo/record.ts'
import { type Collections, Selection } from '../../format/repo/selection.ts'
import { Scratch } from '../../format/spill/scratch.ts'
import { Workspace } from '../../format/spill/workspace.ts'
import { FetchError, request } from './request.ts'
import { didOf, resolveAccount, type ResolveOptions } from './resolve.ts'

export interface FetchRecordsOptions extends ResolveOptions, Range {
  /** NSIDs, or prefixes such as `app.bsky.graph.*`. By default the whole repo. */
  collections?: Collections
  /** The account's `did:key`, if you have it already. Then the directory is not asked. */
  signingKey?: string
}

/** What a read that ran to its end has proven: that these were all of the records asked for, in this commit. */
export interface Proof {
  did: string
  rev: string | undefined
  commit: string
  signedBy: string
  records: number
}

/** The account, and the host to ask: the gateway if there is one, and else the PDS. */
interface Source {
  did: string
  /** Null only on the page of a folder that has no note of the key, which then says so. */
  signingKey: string | null
  host: string
  signal?: AbortSignal
  /** Told the headers of the answer that is read. */
  onHeaders?: (headers: Headers) => void
}

function xrpcUrl({ did, host }: Source, method: string, query: string[][]): URL {
  return urlUnder(host, `xrpc/com.atproto.sync.${method}?${new URLSearchParams([['did', did], ...query])}`)
}

/** A PDS gives the whole repo there. */
function sliceUrl(source: Source, collections: string[]): URL {
  return xrpcUrl(source, 'getRepo', [
    ['accept', 'star-l0'],
    ...collections.map((name) => ['collection', name]),
  ])
}

async function* readFrom(
  { did, signingKey, signal, onHeaders }: Source,
  url: URL,
  selection: Selection,
  range?: Range,
): AsyncGenerator<RepoRecord, Proof> {
  const workspace = new Workspace(new Scratch())
  try {
    const response = await request(url, signal)
    onHeaders?.(response.headers)
    // The browser takes off the compression, and either tree format proves each record as it arrives.
    const input = workspace.hold(new Input(withinRepoSize(chunksOf(response), 'the input', workspace.limits)))
    const open = matchesAt(await input.peek(STAR_L0_MAGIC.length), 0, STAR_L0_MAGIC) ? openStarL0 : openCar
    const archive = await open(input, workspace)
    const commit = requireCommit(archive.commit, 'checking its author')
    requireAccount(commit, did)
    if (signingKey !== null) await verifyCommit(commit, signingKey)
    let records = 0
    for await (const batch of entriesInRange(archive, selection, range)) {
      for (const record of recordsIn(batch, did)) {
        signal?.throwIfAborted()
        records++
        yield record
      }
    }
    return { did, rev: commit.rev, commit: commit.cid, signedBy: signingKey ?? '', records }
  } finally {
    workspace.close()
  }
}

/**
 * An account's records in key order, or a range of them. Each is proven to be signed by the account before it is yielded, and if the loop
 * ends without an error, none was left out. With no gateway the whole repo comes from its PDS.
 */
export async function* fetchRecords(
  account: string,
  options: FetchRecordsOptions = {},
): AsyncGenerator<RepoRecord, Proof> {
  checkOptions(options, ['gateway', 'plcUrl', 'collections', 'signingKey', ...RANGE_OPTIONS])
  const { gateway, signingKey, signal } = options
  const selection = Selection.ofCollections(options.collections)
  const range = rangeIn(options)
  const identity: Identity & { signingKey: string } =
    gateway !== undefined && signingKey !== undefined
      ? { did: await didOf(parseAccount(account), options), signingKey }
      : await resolveAccount(account, options)
  const host = gateway ?? identity.pds
  if (host === undefined)
    throw new FetchError('RepoNotFound', `the DID document of ${identity.did} names no PDS`)
  const { did } = identity
  const source = { did, signingKey: signingKey ?? identity.signingKey, host, signal }
  const url =
    range && gateway !== undefined
      ? rangeUrl(host, did, selection.names, range)
      : sliceUrl(source, selection.names)
  return yield* readFrom(source, url, selection, range)
}

/** For the page: one collection, whatever its name, or a range of that, or one record. */
export async function* fetchPath(
  source: Source,
  path: string[],
  range?: Range,
): AsyncGenerator<RepoRecord, Proof> {
  const [collection, rkey] = path
  const selection = Selection.ofPath(path)
  if (rkey !== undefined) {
    try {
      const query = Object.entries({ collection, rkey })
      return yield* readFrom(source, xrpcUrl(source, 'getRecord', query), selection)
    } catch (error) {
      // That call goes on to the PDS, which may be down. The collection's slice proves the record too.
      if (!(error instanceof FetchError)) throw error
    }
  }
  const names = isValidNsid(collection) ? [collection] : []
  const url =
    range && names.length > 0 ? rangeUrl(source.host, source.did, names, range) : sliceUrl(source, names)
  return yield* readFrom(source, url, selection, range)
}

import type { Target } from '../files/output-file.ts'
import { savedRepoAt, tallyIfExactly } from '../files/saved-repo.ts'
import { type Verified, verified } from '../format/api.ts'
import { writeArchive } from '../format/codecs/formats.ts'
import type { Commit } from '../format/repo/commit.ts'
import { compareRevs } from '../format/repo/rev.ts'
import type { Selection } from '../format/repo/selection.ts'
import { counting, Tally } from '../format/repo/tally.ts'
import { mayFallBack } from '../upstream/diffs.ts'
import { upstreamFailure } from '../upstream/response.ts'
import type { Account, Fetcher, FetchOptions } from './fetcher.ts'

/** What a download has proven of the repo, and what it cost. */
export interface Downloaded extends Verified {
  commit: NonNullable<Verified['commit']>
  /** Whether the whole repo came, only a diff did, or the file was current and was left untouched. */
  outcome: 'downloaded' | 'patched' | 'unchanged'
  /** Bytes that came over the network, as they were sent. */
  received: number
}

export interface SaveOptions extends Pick<FetchOptions, 'signal' | 'watch'> {
  selection: Selection
  target: Target
  /** A file that may hold an earlier version. */
  earlier?: string
  /** Stores the output. It has to fail, and keep nothing, if the chunks do. */
  write(this: void, chunks: AsyncIterable<Uint8Array>, commit: Commit): Promise<unknown>
}

/** Brings a saved repo up to date by a diff, and by one whole download if there is none or the diff fails. */
export async function saveRepo(
  fetcher: Fetcher,
  account: Account,
  options: SaveOptions,
): Promise<Downloaded> {
  const { selection, target, earlier = '', signal } = options
  const limits = { ...fetcher.config, signal }
  const found = await savedRepoAt(earlier, limits)
  const saved = found?.commit.did === account.identity.did ? found : undefined
  let received = 0
  const watch: FetchOptions['watch'] = async function* (body, length) {
    for await (const chunk of options.watch?.(body, length) ?? body) {
      received += chunk.length
      yield chunk
    }
  }

  const attempt = async (base?: FetchOptions['base']): Promise<Downloaded> => {
    const { archive, commit, signedBy, stale } = await fetcher.open(account, {
      collections: selection.names,
      signal,
      base,
      watch,
    })
    const result = (outcome: Downloaded['outcome'], tally: Tally): Downloaded =>
      ({
        ...verified({ ...archive, format: target.format }, signedBy, tally),
        outcome,
        received,
      }) as Downloaded
    try {
      if (stale && saved && compareRevs(commit.rev, saved.commit.rev) < 0) {
        throw upstreamFailure(
          `the gateway has only a stale copy of ${commit.did}, which is older than the saved one`,
        )
      }
      const isCurrent =
        commit.cid === saved?.commit.cid && saved.format === target.format && saved.coding === target.coding
      const current = isCurrent && (await tallyIfExactly(earlier, selection, limits))
      if (current) return result('unchanged', current)
      const outcome = (await archive.complete(selection)) ? 'patched' : 'downloaded'
      const tally = new Tally()
      await options.write(writeArchive(counting(archive, tally), target.format, selection), commit)
      return result(outcome, tally)
    } finally {
      archive.workspace.close()
    }
  }

  const host = account.identity.pds ?? ''
  const rev = saved?.commit.rev
  if (rev === undefined || !fetcher.diffs.isWorthAsking(host)) return attempt()
  try {
    const result = await attempt({ path: earlier, rev })
    fetcher.diffs.succeeded(host)
    return result
  } catch (error) {
    signal?.throwIfAborted()
    if (!mayFallBack(error)) throw error
    const result = await attempt()
    fetcher.diffs.failed(host, rev, error)
    return result
  }
}

import type { Fetcher } from '../client/fetcher.ts'
import { decodeText, quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import type { JsonObject } from '../format/json.ts'
import { type RunOptions, SyncRun } from './run.ts'
import { listedAccounts, type Wanted } from './sources.ts'
import type { ChangeSink } from './updater.ts'

/** What `star-lite sync --changes` prints on a line. */
export type SyncChange =
  | {
      action: 'create' | 'update'
      did: string
      rev?: string
      key: string
      uri: string
      cid: string
      value?: JsonObject
      error?: string
      raw?: JsonObject
    }
  | { action: 'delete'; did: string; rev?: string; key: string; uri: string; cid: string }
  | { action: 'account'; did: string; status: string }

export interface SyncOptions extends Pick<
  RunOptions,
  'collections' | 'concurrency' | 'prune' | 'signal' | 'onResult'
> {
  /** DIDs or handles. With neither these nor `list`, the accounts in the folder are brought up to date. */
  accounts?: string | Iterable<string> | AsyncIterable<string>
  /** The URL of a host whose `listRepos` names the accounts. */
  list?: string
  /** Called for each change at least once, one at a time, before the account's file is replaced. If it fails, so does the run. */
  onChange?(this: void, change: SyncChange): unknown
}

export async function* wantedOf(
  fetcher: Fetcher,
  { accounts = [], list }: SyncOptions,
  signal: AbortSignal,
): AsyncGenerator<Wanted, void> {
  for await (const account of typeof accounts === 'string' ? [accounts] : accounts) yield { account }
  if (list !== undefined) yield* listedAccounts(fetcher.xrpc, list, signal)
}

function sinkOf(onChange: (change: SyncChange) => unknown, signal: AbortSignal | undefined): ChangeSink {
  let line: Promise<void> = Promise.resolve()
  return {
    write: (lines, onKept) =>
      (line = line.then(async () => {
        for await (const batch of lines) {
          for (const text of decodeText(batch).trimEnd().split('\n')) {
            signal?.throwIfAborted()
            await onChange(JSON.parse(text) as SyncChange)
          }
        }
        onKept()
      })),
  }
}

export function syncRunOf(
  fetcher: Fetcher,
  folder: string,
  options: SyncOptions,
  sink?: ChangeSink,
): SyncRun {
  const { accounts, list, onChange, signal } = options
  if (list !== undefined && !/^https?:$/.test(URL.parse(list)?.protocol ?? '')) {
    throw new ArgumentError(`the list must be an http:// or https:// URL, not ${quote(list, 100)}`)
  }
  return new SyncRun(fetcher, folder, {
    ...options,
    wanted:
      accounts === undefined && list === undefined ? undefined : (stop) => wantedOf(fetcher, options, stop),
    sink: sink ?? (onChange && sinkOf(onChange, signal)),
  })
}

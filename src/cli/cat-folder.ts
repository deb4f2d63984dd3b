// `cat` on a synced folder.
import type { Config } from '../runtime/config/settings.ts'
import { hasGone } from '../format/account/status.ts'
import type { AccountRow } from '../runtime/account-row.ts'
import { entriesOf } from '../store/folder/read.ts'
import { FolderView } from '../store/folder/view.ts'
import { isDid } from '../format/account/parse.ts'
import { count, quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { selectEntries } from '../format/repo/entries.ts'
import type { Range } from '../format/repo/range.ts'
import { recordLines } from '../format/repo/record-lines.ts'
import { Selection } from '../format/repo/selection.ts'
import { warn, warnOfEmpty } from './advice.ts'
import { print } from './io.ts'

/** What `cat` has been asked for. */
export interface Query {
  /** From an at:// URI. */
  account: string | undefined
  /** None means all. */
  collections: string[]
  /** One record's key, if that is all that is wanted. */
  key: string | undefined
  range: Range | undefined
  /** A new one each time, as a selection takes note of what it meets. */
  selection(this: void): Selection
}

/** How many of the accounts that have gone are named. */
const MAX_NAMED = 3

/** Says that an account has gone, and how to read what is left of it. */
async function describeGone(view: FolderView, { did, status }: AccountRow): Promise<string> {
  const [file] = await view.holdings.filesOf(did)
  const advice = file
    ? `To read what was saved, name its file in place of the folder: star-lite cat ${quote(file.path)}`
    : 'The folder has no file of it'
  return `${did} has gone (${status}), so its records are left out. ${advice}`
}

/** Returns whether any account has gone. */
async function warnOfGone(view: FolderView): Promise<boolean> {
  let gone = 0
  for (const row of view.ledger.accounts())
    if (hasGone(row) && ++gone <= MAX_NAMED) warn(await describeGone(view, row))
  if (gone > MAX_NAMED) warn(`${count(gone, 'account')} have gone in all, and "star-lite inspect" lists them`)
  return gone > 0
}

async function didsOf(
  view: FolderView,
  folder: string,
  account: string | undefined,
): Promise<Iterable<{ did: string }>> {
  if (account === undefined) return view.activeAccounts()
  const dids = isDid(account) ? [account] : view.ledger.didsWithHandle(account)
  if (dids.length > 1)
    throw new Error(`${dids.join(' and ')} have each claimed ${account}: name one by its DID`)
  const row = view.ledger.account(dids[0] ?? '')
  if (row?.status === 'active') return [row]
  if (row && hasGone(row)) throw new Error(await describeGone(view, row))
  throw new Error(
    `${quote(folder)} does not hold ${account}${row ? ` as an active account: it is ${row.status}` : ''}`,
  )
}

/** A file that cannot be read goes to `fail`, and the others are still printed. Returns whether any record was. */
export async function catFolder(
  folder: string,
  query: Query,
  config: Config,
  fail: (error: unknown) => void,
): Promise<boolean> {
  const view = await FolderView.open(folder, query.collections, warn)
  const wanted = query.selection()
  const others = wanted.watchOthers()
  let found = false
  try {
    for (const { did } of await didsOf(view, folder, query.account)) {
      const parts = await view.holdings.partsOf(did, query.collections)
      if (query.range && parts.length > 1 && parts[0].collections.join() !== query.collections.join())
        throw new ArgumentError(
          `${did} has several files, and a range is read from the latest alone: name collections that it holds`,
        )
      for (const part of query.range ? parts.slice(0, 1) : parts) {
        try {
          // A slice may have only some of what is wanted. Either way `wanted` sees which of its collections have records.
          const hasAll = query.key !== undefined || part.collections.join() === query.collections.join()
          const selection = hasAll ? wanted : Selection.ofCollections(part.collections)
          for await (const batch of entriesOf(part, config, selection, query.range)) {
            found = true
            await print(recordLines(hasAll ? batch : selectEntries(batch, wanted), did))
          }
        } catch (error) {
          fail(error)
        }
      }
    }
    const unkept = query.collections.filter((name) => !view.holdings.keeps(name))
    for (const name of unkept)
      warn(`${quote(folder)} holds slices, and none of them is of ${quote(name, 320)}`)
    const empty =
      query.key === undefined && !query.range ? wanted.empty.filter((name) => !unkept.includes(name)) : []
    // What was not found may well be in the file of an account that has gone, and then no name was mistyped.
    const isShort = query.account === undefined && (!found || empty.length > 0)
    const hasOnlyGone = isShort && (await warnOfGone(view)) && view.activeAccounts().next().done
    if (!hasOnlyGone) warnOfEmpty(empty, others)
    return found
  } finally {
    view.close()
  }
}

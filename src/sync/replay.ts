// Lists every held record as created, with no network.
import { headingOf } from '../files/saved-repo.ts'
import { hasGone } from '../folder/ledger.ts'
import { Holdings } from '../folder/view.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import type { Context } from './context.ts'
import { endsTheRun } from './states.ts'

/** Accounts that are read side by side. */
const LANES = 8

async function replayAccount(
  context: Context,
  holdings: Holdings,
  did: string,
  wanted: string[],
): Promise<void> {
  const { folder, fetcher, courier, results, signal } = context
  const parcel = folder.outbox.begin(did)
  try {
    const parts = await holdings.partsOf(did, wanted)
    if (parts.length === 0) return
    let rev: string | undefined
    for (const part of parts) {
      const commit = (await headingOf(part.path))?.commit
      if (commit?.did !== did) throw new Error(`${quote(part.path)} is missing, damaged or another account's`)
      rev ??= commit.rev
      await fetcher.read({ kind: 'changes', ...part, list: 'all' }, signal, parcel.add)
    }
    await courier.handOver(parcel.post())
    results.add({ account: did, did, rev, outcome: 'unchanged' })
  } catch (error) {
    signal.throwIfAborted()
    if (endsTheRun(error) || error instanceof ArgumentError) throw error
    parcel.discard()
    results.add({ account: did, did, outcome: 'failed', error: error as Error })
  }
}

export function replayLanes(context: Context, wanted: string[]): Promise<void>[] {
  const { ledger, paths } = context.folder
  const holdings = new Holdings(paths, ledger, wanted)
  const accounts = ledger.accounts()
  const lane = async (): Promise<void> => {
    for (let next = accounts.next(); !next.done; next = accounts.next()) {
      if (!hasGone(next.value)) await replayAccount(context, holdings, next.value.did, wanted)
    }
  }
  return Array.from({ length: LANES }, lane)
}

import type { Rows } from '../../engine/keeper.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { newFile } from '../../store/folder/ledger.ts'
import type { KeeperParts } from './parts.ts'

/** A run that `follows` is for all of the folder's accounts. Any other is for those that are in its selections. */
export function rowsOf({ folder, selections, isFed }: KeeperParts, follows: boolean): Rows {
  const { ledger, told } = folder
  /** Every account is in a selection, so that a run with no accounts named comes back to it. */
  const join = (did: string): void => {
    const selection = selections.chosen.at(-1)
    if (!selection || selections.joinedBy(did).length > 0) return
    selections.remember(selection)
    // The consumer has had none of its records, even if someone has put its file there.
    ledger.putFile({ ...newFile(did, selection.ending), restate: isFed ? 1 : 0 })
  }
  return {
    get: (did) => ledger.account(did),
    put(row, old) {
      const { did, handle } = row
      ledger.putAccount(row, old ?? null)
      if (old && old.handle !== handle && told.of(did).handle !== handle) told.set(did, { owesHandle: 1 })
      if (row.dueAt !== null || !old) join(did)
    },
    forget: (did) => ledger.forgetAccount(did),
    *all(): Generator<AccountRow, void> {
      for (const row of ledger.accounts()) if (follows || selections.joinedBy(row.did).length > 0) yield row
    },
    nextDue: (areHeld, limit) => ledger.nextDue(areHeld, limit),
    didsWithHandle: (handle) => ledger.didsWithHandle(handle),
  }
}

// Has an engine look again at each account that is blocked, taken down or let back.
import { setImmediate } from 'node:timers/promises'
import { isDid } from '../../format/account/parse.ts'
import { hasGone } from '../../format/account/status.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { Repeater } from '../../runtime/concurrency/repeater.ts'
import type { FinderParts } from '../find.ts'
import type { Notes } from '../keeper.ts'
import { changeBetween } from './block-list.ts'

/** After so many rows, others get the event loop. */
const BATCH = 256

/** The block list as it was when it was last applied. */
export function lastBlocked(notes: Notes): string[] {
  return JSON.parse(notes.get('blocked') ?? '[]') as string[]
}

export function noteBlocked(notes: Notes, entries: string[]): void {
  notes.set('blocked', entries.length === 0 ? undefined : JSON.stringify(entries))
}

/** `onHostLetBack` is for the accounts of that host that have no row, which only its list can give. */
export function enforce({ engine, keeper, tasks, moderation }: FinderParts, onHostLetBack: () => void): void {
  const { blocks, takedowns } = moderation
  const lookAgain = (row: AccountRow | undefined): void => {
    if (!row) return
    const isBarred = moderation.statusOf({ did: row.did, pds: row.pds ?? undefined }) !== undefined
    if (isBarred ? !hasGone(row) : row.status === 'takendown' || row.status === 'suspended')
      engine.hint(row.did, { about: 'status', isActive: !isBarred })
  }
  const applyList = async (): Promise<void> => {
    const entries = blocks?.entries ?? []
    const { added, removed } = changeBetween(lastBlocked(keeper.notes), entries)
    const changed = [...added, ...removed]
    for (const did of changed.filter(isDid)) lookAgain(keeper.rows.get(did))
    let rows = 0
    for (const row of changed.every(isDid) ? [] : keeper.rows.all()) {
      if (removed.length > 0 || !hasGone(row)) lookAgain(row)
      if (++rows % BATCH === 0) await setImmediate()
      tasks.signal.throwIfAborted()
    }
    if (!removed.every(isDid)) onHostLetBack()
    noteBlocked(keeper.notes, entries)
  }
  const repeater = new Repeater(
    () => tasks.start(applyList()),
    () => undefined,
  )
  repeater.run()
  blocks?.watch(() => repeater.run(), tasks.signal)
  if (takedowns) takedowns.onChange = (did) => void (tasks.signal.aborted || lookAgain(keeper.rows.get(did)))
}

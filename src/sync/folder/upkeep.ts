// The work on a followed folder that no visit does: applying the journal, and listing the files for a new consumer.
import { performance } from 'node:perf_hooks'
import type { Engine } from '../../engine/engine.ts'
import { inLanes } from '../../runtime/concurrency/lanes.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import type { Journal } from '../../store/folder/journal.ts'
import type { FolderKeeper } from './keeper.ts'

const POLL = 50
/** While the event loop is busier than this, files catch up in only a share of the time, as events come first. */
const BUSY = { share: 0.5, restPerWork: 8, longestRest: 1000 }

/** Applies the journal to each account's files when they are due. It skips an account whose lock a visit holds. */
export async function keepFilesUp(
  journal: Journal,
  keeper: FolderKeeper,
  engine: Engine,
  tasks: Tasks,
): Promise<never> {
  const { clock } = tasks
  for (let before = performance.eventLoopUtilization(), isBusy = false; ;) {
    const start = clock.now()
    const [did] = journal.due(start, 1)
    if (did === undefined) await tasks.sleep(POLL)
    else if (keeper.isLocked(did)) journal.postpone(did, Math.round(start + 10 * POLL))
    else {
      if (!(await keeper.catchUp(did))) engine.reload(did)
      if (isBusy) await tasks.sleep(Math.min(BUSY.restPerWork * (clock.now() - start), BUSY.longestRest))
    }
    const { idle, active, utilization } = performance.eventLoopUtilization(before)
    if (idle + active < 2 * POLL) continue
    before = performance.eventLoopUtilization()
    isBusy = utilization > BUSY.share
  }
}

/** Lists the records of every active account that the run `owns`, `width` at a time, at the consumer's pace. */
export async function relistAll(
  keeper: FolderKeeper,
  engine: Engine,
  tasks: Tasks,
  { width, owns }: { width: number; owns: (did: string) => boolean },
): Promise<void> {
  await inLanes(keeper.rows.all(), width, async ({ did }) => {
    await tasks.until(() => !keeper.isBackedUp())
    const account = owns(did) ? engine.account(did) : undefined
    if (account?.status !== 'active' || account.state.is === 'removed') return
    await keeper.relist(account.identity)
    engine.reload(did)
  })
}

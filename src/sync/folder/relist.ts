// Lists the files of a followed folder for a new consumer.
import type { Engine } from '../../engine/engine.ts'
import { inLanes } from '../../runtime/concurrency/lanes.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import type { FolderKeeper } from './keeper.ts'

/** Lists the records of every active account that the run `owns`, `width` at a time, at the consumer's pace. */
export async function relistAll(
  keeper: FolderKeeper,
  engine: Engine,
  tasks: Tasks,
  { width, owns }: { width: number; owns: (did: string) => boolean },
): Promise<void> {
  const relist = async (did: string): Promise<void> => {
    const account = owns(did) ? engine.account(did) : undefined
    if (account?.status !== 'active' || account.state.is === 'removed') return
    await keeper.relist(account.identity)
    engine.reload(did)
  }
  await inLanes(keeper.rows.all(), width, async ({ did }) => {
    await tasks.until(() => !keeper.isBackedUp())
    // As a task of its own, a fault stops the run at once, though the other lanes may be waiting for the consumer.
    await tasks.start(relist(did))
  })
}

// A synced folder or a backup as a source of repos. It makes no connection, and writes only to a temporary folder.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Queue } from '../../runtime/concurrency/queue.ts'
import type { Config } from '../../runtime/config/settings.ts'
import type { Log } from '../../runtime/log.ts'
import { Admission } from '../../runtime/memory/admission.ts'
import { planMemory } from '../../runtime/memory/plan.ts'
import { Pool } from '../../runtime/workers/pool.ts'
import { isBackup, Layout } from '../../store/backup/layout.ts'
import { Metrics } from '../metrics.ts'
import type { RepoSource } from '../source.ts'
import { FolderAccounts } from './accounts.ts'
import { Blobs } from './blobs.ts'
import { Check, type CheckFolder } from './check.ts'
import { DeletedRecords } from './deleted.ts'
import { FolderWatch } from './folder-watch.ts'
import { FolderRepos } from './repos.ts'

export interface Viewer extends RepoSource {
  accounts: FolderAccounts
  blobs: Blobs
  deleted: DeletedRecords
  check: Check
}

export interface ViewerParts {
  config: Config
  log: Log
  warn(this: void, message: string): void
  check: CheckFolder
}

/** Throws at a folder that neither `sync` nor `backup` has filled. */
export async function openViewer(root: string, { config, log, warn, check }: ViewerParts): Promise<Viewer> {
  const layout = isBackup(root) ? new Layout(root) : undefined
  const watch = new FolderWatch(root, warn, layout !== undefined)
  await watch.use(() => undefined)

  const scratch = mkdtempSync(join(tmpdir(), 'star-lite-view-'))
  const plan = planMemory(config)
  const pool = new Pool(plan.workers, { spillDirectory: scratch, pages: plan.pages }, log)
  const queue = new Queue(config.maxQueue)
  const metrics = new Metrics(queue)
  const accounts = new FolderAccounts(watch, layout, config)
  const admission = new Admission(plan.permits)
  const repos = new FolderRepos({ accounts, scratch, config, plan, pool, queue, admission, metrics, log })
  const deleted = new DeletedRecords({ root, accounts, repos, pool, limits: config })
  const closing = new AbortController()
  return {
    kind: layout ? 'backup' : 'folder',
    config,
    metrics,
    names: accounts,
    accounts,
    repos,
    deleted,
    blobs: new Blobs(layout),
    check: new Check(watch, check, closing.signal),
    responseMemory: { free: plan.hotCache },
    async close() {
      closing.abort()
      await Promise.all([repos.close(), pool.close()])
      await queue.drained()
      deleted.close()
      watch.close()
      rmSync(scratch, { recursive: true, force: true })
    },
  }
}

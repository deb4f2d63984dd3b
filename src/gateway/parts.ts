import type { BaseLogger } from 'pino'
import type { Queue } from '../concurrency/queue.ts'
import type { Config } from '../config/settings.ts'
import type { IdentityResolver } from '../identity/resolver.ts'
import type { Store } from '../snapshot/store.ts'
import type { SyncApi } from '../upstream/sync.ts'
import type { Pool } from '../workers/pool.ts'
import type { Accounts } from './accounts.ts'
import type { Metrics } from './metrics.ts'

export type Log = Pick<BaseLogger, 'info' | 'warn' | 'error'>

/** What the policy in this folder works with. */
export interface Parts {
  config: Config
  log: Log
  identities: IdentityResolver
  accounts: Accounts
  sync: SyncApi
  store: Store
  pool: Pool
  queue: Queue
  metrics: Metrics
}

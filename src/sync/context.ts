import type { Fetcher } from '../engine/client/fetcher.ts'
import type { Folder } from '../store/folder/folder.ts'
import type { Courier } from './deliver.ts'
import type { Extra } from './extra.ts'
import type { Results } from './results.ts'
import type { Selections } from './selections.ts'
import type { Watch } from './watch.ts'

/** What the stages of a run share. */
export interface Context {
  fetcher: Fetcher
  folder: Folder
  selections: Selections
  courier: Courier
  results: Results
  /** Whether changes are kept in the outbox. */
  isFed: boolean
  /** Whether those include each account's handle. */
  tellsIdentities: boolean
  signal: AbortSignal
  extra?: Extra
  /** There if the run follows a relay. */
  watch?: Watch
}

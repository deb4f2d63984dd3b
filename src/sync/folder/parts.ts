import type { Fetcher } from '../../engine/client/fetcher.ts'
import { codeOf } from '../../runtime/errors.ts'
import { DatabaseError } from '../../store/sqlite.ts'
import type { Folder } from '../../store/folder/folder.ts'
import type { Courier } from '../deliver.ts'
import { ConsumerError, type Results } from '../results.ts'
import type { Attachments } from './attachments.ts'
import type { FileLag } from './lag.ts'
import type { Selections } from './selections.ts'

/** What the folder's keeper is made of. None of it knows of the engine. */
export interface KeeperParts {
  fetcher: Fetcher
  folder: Folder
  selections: Selections
  courier: Courier
  results: Pick<Results, 'warn' | 'warnOf'>
  /** Whether changes are kept in the outbox. */
  isFed: boolean
  /** Whether those include each account's handle. */
  tellsHandles: boolean
  /** Whether the files of an account that has gone are deleted. */
  prunes: boolean
  lag: FileLag
  attachments: Attachments | undefined
  signal: AbortSignal
}

/** Faults of this machine, which the next account would meet too. */
const FATAL = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EROFS', 'EIO']

export function endsTheRun(error: unknown): boolean {
  return (
    error instanceof ConsumerError || error instanceof DatabaseError || FATAL.includes(codeOf(error) ?? '')
  )
}

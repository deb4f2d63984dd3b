// `RepoClient.sync`'s own part: changes as objects.
import type { JsonObject } from '../format/json.ts'
import type { ChangeSink } from './deliver.ts'
import type { RunOptions } from './options.ts'

interface RecordChange {
  did: string
  rev?: string
  key: string
  collection: string
  rkey: string
  uri: string
  cid: string
}

/** What `star-lite sync --changes` prints on a line. */
export type SyncChange =
  | (RecordChange & { action: 'create' | 'update'; value?: JsonObject; error?: string; raw?: JsonObject })
  | (RecordChange & { action: 'delete' })
  | { action: 'account'; did: string; status: string }

/** With `identities`, an account's verified handle. */
export type IdentityChange = { action: 'identity'; did: string; handle: string }

export interface ChangeOptions<Change = SyncChange> extends RunOptions {
  /** Called for each change at least once, one at a time, and before the account's file is replaced unless the change is live. If it fails, so does the run. */
  onChange?(this: void, change: Change): unknown
}

export function sinkOf({ onChange }: Pick<ChangeOptions, 'onChange'>): ChangeSink | undefined {
  return onChange && { take: async (line) => void (await onChange(JSON.parse(line) as SyncChange)) }
}

// A backup's own settings, which its folder remembers.
import { BACKUP_DEFAULTS, type Options } from '../../runtime/config/options.ts'
import { parseProperties } from '../../runtime/config/parse.ts'
import { retention, size } from '../../runtime/config/values.ts'
import type { Folder } from '../../store/folder/folder.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { parseJson } from '../../format/bytes/text.ts'
import { type Layout, readIfThere, save } from '../../store/backup/layout.ts'

export interface BackupSettings {
  /** How long an earlier version is kept: a time such as `90d`, a number of seconds, or `forever`. */
  keep?: string | number
  /** The largest blob: a size such as `2GiB`, or a number of bytes. */
  maxBlobSize?: string | number
}

export const BACKUP_SETTINGS = ['keep', 'maxBlobSize'] as const
/** As a user would type them. */
export type Stated = Partial<Pick<Options, (typeof BACKUP_SETTINGS)[number]>>

function remembered({ settings }: Layout): Stated {
  const bytes = readIfThere(settings)
  try {
    const json = bytes && parseJson(bytes)
    return isMap(json) ? parseProperties(json, BACKUP_SETTINGS) : {}
  } catch {
    return {}
  }
}

export interface Settled {
  /** In milliseconds. Undefined for a backup that has lost its settings, and so may have had any. */
  keep: number | undefined
  maxBlobSize: number
}

/** The settings that are given, and otherwise those that the folder last had. Saving them marks it as a backup. */
export async function settle(
  folder: Folder,
  layout: Layout,
  given: Stated,
  isNew: boolean,
): Promise<Settled> {
  const last = remembered(layout)
  const keep = given.keep ?? last.keep ?? (isNew ? BACKUP_DEFAULTS.keep : undefined)
  const maxBlobSize = given.maxBlobSize ?? last.maxBlobSize
  await save(folder, layout.settings, `${JSON.stringify({ keep, maxBlobSize })}\n`)
  return {
    keep: keep === undefined ? undefined : retention(keep),
    maxBlobSize: size(1)(maxBlobSize ?? BACKUP_DEFAULTS.maxBlobSize),
  }
}

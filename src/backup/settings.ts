// A backup's own settings, which its folder remembers.
import { retention, size } from '../config/values.ts'
import type { Folder } from '../folder/folder.ts'
import { isMap } from '../format/bytes/cbor.ts'
import { parseJson, quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { type Layout, readIfThere, save } from './layout.ts'

export interface BackupSettings {
  /** How long an earlier version is kept: a time such as `90d`, a number of seconds, or `forever`. */
  keep?: string | number
  /** The largest blob: a size such as `2GiB`, or a number of bytes. */
  maxBlobSize?: string | number
}

type Name = keyof BackupSettings
/** As a user would type them. */
export type Stated = Partial<Record<Name, string>>

export const DEFAULTS = { keep: '90d', maxBlobSize: '1GiB' }
const PARSERS = { keep: retention, maxBlobSize: size(1) }
const NAMES = ['keep', 'maxBlobSize'] as const

/** Throws at a value that makes no sense, and leaves out those that are not given. */
export function stated(given: BackupSettings, labelOf = (name: Name): string => name): Stated {
  const texts: Stated = {}
  for (const name of NAMES) {
    const value = given[name]
    if (value === undefined) continue
    const isSeconds = name === 'keep' && typeof value === 'number'
    const text = !isSeconds ? String(value).trim() : value === Infinity ? 'forever' : `${value}s`
    try {
      PARSERS[name](text)
    } catch (error) {
      throw new ArgumentError(
        `${labelOf(name)} takes ${(error as RangeError).message}, not ${quote(String(value), 100)}`,
      )
    }
    texts[name] = text
  }
  return texts
}

function remembered({ settings }: Layout): Stated {
  const bytes = readIfThere(settings)
  try {
    const json = bytes && parseJson(bytes)
    return isMap(json) ? stated(json) : {}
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
export function settle(folder: Folder, layout: Layout, given: Stated, isNew: boolean): Settled {
  const texts = { ...(isNew && { keep: DEFAULTS.keep }), ...remembered(layout), ...given }
  save(folder, layout.settings, `${JSON.stringify(texts)}\n`)
  const { keep, maxBlobSize = DEFAULTS.maxBlobSize } = texts
  return {
    keep: keep === undefined ? undefined : retention(keep),
    maxBlobSize: PARSERS.maxBlobSize(maxBlobSize),
  }
}

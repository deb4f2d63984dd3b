// `DIR/lost/NAME.json`: the blobs that an account's PDS has said it does not have. It tells them from files that have gone.
import { rmSync } from 'node:fs'
import type { Folder } from '../folder/folder.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { parseJson } from '../../format/bytes/text.ts'
import { readIfThere, save } from './layout.ts'

export interface Loss {
  /** The URI of a record that links to the blob. */
  record: string
  /** When the PDS first said so. */
  since: string
}

/** By CID. A file that is damaged excuses nothing. */
export function readLosses(path: string): Map<string, Loss> {
  const bytes = readIfThere(path)
  let json: unknown
  try {
    json = bytes && parseJson(bytes)
  } catch {
    return new Map()
  }
  const isLoss = (pair: [string, unknown]): pair is [string, Loss] =>
    isMap(pair[1]) && typeof pair[1].record === 'string' && typeof pair[1].since === 'string'
  return new Map(Object.entries(isMap(json) ? json : {}).filter(isLoss))
}

export async function saveLosses(folder: Folder, path: string, losses: Map<string, Loss>): Promise<void> {
  if (losses.size === 0) return rmSync(path, { force: true })
  const sorted = [...losses].sort(([a], [b]) => (a < b ? -1 : 1))
  await save(folder, path, `${JSON.stringify(Object.fromEntries(sorted), null, 2)}\n`)
}

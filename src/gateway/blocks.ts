// `--block` at a gateway: reads the list, and deletes what the cache has of its accounts, asked for or not.
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { BlockList, changeBetween } from '../engine/moderation/block-list.ts'
import { isDid } from '../format/account/parse.ts'
import { parseJsonIfAny } from '../format/bytes/text.ts'
import { Repeater } from '../runtime/concurrency/repeater.ts'
import { writeDurably } from '../runtime/files/durable.ts'
import type { Log } from '../runtime/log.ts'
import type { Store } from '../store/cache/store.ts'
import type { Accounts } from './accounts.ts'

/** The list as it was last read, so that a bad line unblocks nothing after a restart either. */
const REMEMBERED = 'blocked.json'

function remembered(cacheDir: string): string[] {
  try {
    const entries = parseJsonIfAny(readFileSync(join(cacheDir, REMEMBERED)))
    return Array.isArray(entries) ? entries.map(String) : []
  } catch {
    return []
  }
}

export function openBlockList(path: string, cacheDir: string, log: Log): BlockList {
  return new BlockList(path, { earlier: remembered(cacheDir), warn: (message) => log.warn(message) })
}

export interface BlockParts {
  cacheDir: string
  cache: Store
  accounts: Accounts
  log: Log
  /** Aborts when the gateway closes. */
  signal: AbortSignal
}

export function enforceOnCache(
  blocks: BlockList,
  { cacheDir, cache, accounts, log, signal }: BlockParts,
): void {
  let applied: string[] = []
  const apply = async (): Promise<void> => {
    const { entries } = blocks
    const { added } = changeBetween(applied, entries)
    const path = join(cacheDir, REMEMBERED)
    const remember = (): Promise<void> =>
      writeDurably(path, (send) => send(Buffer.from(JSON.stringify(entries))))
    // A full disk must not keep the files from being deleted.
    await (entries.length === 0 ? rmSync(path, { force: true }) : remember().catch(() => undefined))
    for (const did of added.filter(isDid)) if (!signal.aborted && cache.holds(did)) await accounts.drop(did)
    for await (const version of added.every(isDid) ? [] : cache.versions()) {
      if (signal.aborted) return
      if (accounts.isFromBlockedHost(version)) await accounts.drop(version.did)
    }
    applied = entries
  }
  const logFailure = (err: unknown): unknown =>
    signal.aborted || log.error({ err }, 'the files of blocked accounts could not be deleted')
  const repeater = new Repeater(() => apply().catch((error: unknown) => void logFailure(error)), logFailure)
  repeater.run()
  blocks.watch(() => repeater.run(), signal)
}

// `inspect` on a synced folder or a backup.
import type { Config } from '../runtime/config/settings.ts'
import { type FolderAccount, FolderView } from '../store/folder/view.ts'
import { isBackup } from '../store/backup/layout.ts'
import type { AccountBackup, Inventory } from '../sync/backup/inventory.ts'
import { count, formatSize, printable } from '../format/bytes/text.ts'
import { warn } from './advice.ts'
import { print } from './io.ts'
import { table } from './report.ts'

/** So many accounts are held back to find the columns' widths. */
const PAGE = 1000
const HEADINGS = ['did', 'handle', 'status', 'rev', 'records', 'state', 'error']

function cellsOf({ did, handle, status, state, dueAt, rev, records, error }: FolderAccount): string[] {
  const when = dueAt === null ? state : `${state} ${dueAt.replace(/\.\d+/, '')}`
  const size = records?.toLocaleString('en') ?? '-'
  return [did, handle ?? '-', status, rev ?? '-', size, when, error ?? ''].map(printable)
}

async function printTable(accounts: AsyncIterable<FolderAccount>): Promise<void> {
  const widths = HEADINGS.map(() => 0)
  const page = [HEADINGS]
  const flush = async (): Promise<void> => {
    for (const cells of page)
      cells.forEach((cell, column) => (widths[column] = Math.max(widths[column], cell.length)))
    const pad = (cell: string, column: number): string =>
      HEADINGS[column] === 'records' ? cell.padStart(widths[column]) : cell.padEnd(widths[column])
    await print(
      page
        .splice(0)
        .map((cells) => `${cells.map(pad).join('  ').trimEnd()}\n`)
        .join(''),
    )
  }
  const totals = { accounts: 0, records: 0 }
  for await (const account of accounts) {
    totals.accounts++
    totals.records += account.records ?? 0
    if (page.push(cellsOf(account)) >= PAGE) await flush()
  }
  await flush()
  await print(`${count(totals.accounts, 'account')}, ${count(totals.records, 'record')}\n`)
}

async function printJson(accounts: AsyncIterable<FolderAccount>): Promise<void> {
  let separator = ''
  await print('{"accounts": [')
  for await (const account of accounts) {
    await print(`${separator}\n  ${printable(JSON.stringify(account))}`)
    separator = ','
  }
  await print('\n]}\n')
}

function backupRows({
  savedAt,
  blobs,
  bytes,
  versions,
  missing,
  unreadable,
}: AccountBackup): [string, string][] {
  const rows: [string, string][] = [
    ['saved', savedAt ?? 'never'],
    [
      'blobs',
      `${blobs.toLocaleString('en')} (${formatSize(bytes)}), ${missing.length === 0 ? 'none' : missing.length.toLocaleString('en')} missing`,
    ],
    ['kept', count(versions.length, 'earlier version')],
  ]
  for (const { rev, replacedAt } of versions)
    rows.push(['', `rev ${rev ?? '-'}, ${replacedAt ? `replaced ${replacedAt}` : 'set aside'}`])
  for (const { cid, uri, lostSince } of missing)
    rows.push([
      'missing',
      `${cid.slice(0, 120)} of ${uri}${lostSince ? `, which its PDS has lacked since ${lostSince}` : ''}`,
    ])
  for (const file of unreadable) rows.push(['unreadable', `${file}, whose blobs are not counted`])
  return rows.map(([label, value]) => [label, printable(value)])
}

async function printBackup(
  view: FolderView,
  inventory: Inventory,
  config: Config,
  asJson: boolean,
): Promise<void> {
  async function* withBackups(): AsyncGenerator<FolderAccount & { backup: AccountBackup }, void> {
    for await (const account of view.describeAll(config))
      yield { ...account, backup: await inventory.of(account.did) }
  }
  if (asJson) return printJson(withBackups())
  await printTable(view.describeAll(config))
  for (const { did, handle } of view.ledger.accounts())
    await print(
      `\n${printable(handle ? `${handle} (${did})` : did)}\n${table(backupRows(await inventory.of(did)))}`,
    )
}

export async function printAccounts(
  folder: string,
  named: string[],
  config: Config,
  asJson: boolean,
): Promise<number> {
  const view = await FolderView.open(folder, named, warn)
  const inventory = isBackup(folder)
    ? new (await import('../sync/backup/inventory.ts')).Inventory(folder, view, config)
    : undefined
  try {
    await (inventory
      ? printBackup(view, inventory, config, asJson)
      : (asJson ? printJson : printTable)(view.describeAll(config)))
    return 0
  } finally {
    inventory?.close()
    view.close()
  }
}

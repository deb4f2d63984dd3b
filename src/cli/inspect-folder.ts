// `inspect` on a synced folder.
import type { Config } from '../runtime/config/settings.ts'
import { type FolderAccount, FolderView } from '../store/folder/view.ts'
import { count, printable } from '../format/bytes/text.ts'
import { warn } from './advice.ts'
import { print } from './io.ts'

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

export async function printAccounts(
  folder: string,
  named: string[],
  config: Config,
  asJson: boolean,
): Promise<number> {
  const view = await FolderView.open(folder, named, warn)
  try {
    await (asJson ? printJson : printTable)(view.describe(config))
    return 0
  } finally {
    view.close()
  }
}

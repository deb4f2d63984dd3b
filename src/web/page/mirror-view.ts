// How far the mirror is.
import { formatSize } from '../../format/bytes/text.ts'
import { jsonOf, request } from '../browser/request.ts'
import { byId, element } from './dom.ts'

const REFRESH = 5000

/** The answer of `/status.json`. */
interface MirrorStatus {
  accounts: Record<'held' | 'pending' | 'failed' | 'inactive', number>
  hosts: Record<'listed' | 'done' | 'failing', number>
  bytes: number
  full: boolean
  cursor: number
  lagSeconds: number
}

function listOf(counts: Record<string, number>): string {
  return Object.entries(counts)
    .map(([name, count]) => `${count.toLocaleString('en')} ${name}`)
    .join(', ')
}

function summaryOf({ accounts, hosts, full }: MirrorStatus): string {
  if (full) return 'The store is full, so no more accounts are taken.'
  const isFilling = accounts.pending > 0 || hosts.done + hosts.failing < hosts.listed
  if (isFilling) return 'The mirror is still filling.'
  return accounts.failed + hosts.failing > 0
    ? 'Some hosts or accounts could not be read, and are tried again.'
    : 'Every account that the hosts list has been read.'
}

function draw(status: MirrorStatus): void {
  const { accounts, hosts, bytes, cursor, lagSeconds } = status
  const facts = {
    Accounts: listOf(accounts),
    Hosts: listOf(hosts),
    Store: formatSize(bytes),
    Firehose: `${lagSeconds.toFixed(1)} s behind, at cursor ${cursor}`,
  }
  byId('mirror-summary').textContent = summaryOf(status)
  byId('mirror-facts').replaceChildren(
    ...Object.entries(facts).flatMap(([name, fact]) => [element('dt', {}, name), element('dd', {}, fact)]),
  )
}

async function refresh(): Promise<void> {
  try {
    const url = new URL('status.json', document.baseURI)
    const isInView = !document.hidden && !document.body.classList.contains('reading')
    if (isInView) draw((await jsonOf(await request(url))) as MirrorStatus)
  } catch {
    byId('mirror-summary').textContent = 'The mirror does not answer now.'
    byId('mirror-facts').replaceChildren()
  }
  setTimeout(() => void refresh(), REFRESH)
}

export function watchMirror(): void {
  byId('mirror').hidden = false
  void refresh()
}

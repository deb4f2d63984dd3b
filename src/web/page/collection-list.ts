import { count, formatSize, printable } from '../../format/bytes/text.ts'
import type { CollectionSize } from '../../format/repo/tally.ts'
import { ArrowKeys } from './arrow-keys.ts'
import { element } from './dom.ts'
import { linkTo } from './place.ts'

/** Every collection, the largest first, each a link to its records. `deleted` counts those that only a folder still has. */
export function collectionList(
  source: string | number,
  collections: Record<string, CollectionSize>,
  deleted: Record<string, number> = {},
): HTMLElement {
  const emptied = Object.fromEntries(Object.keys(deleted).map((name) => [name, { records: 0, bytes: 0 }]))
  const sorted = Object.entries({ ...emptied, ...collections }).sort((a, b) => b[1].records - a[1].records)
  if (sorted.length === 0) return element('p', { className: 'hint' }, 'There are no records.')
  const list = element('ul', { className: 'collections', role: 'list', ariaLabel: 'Collections' })
  list.setAttribute('aria-describedby', 'keys')
  new ArrowKeys(list)
  for (const [name, { records, bytes }] of sorted) {
    const gone = Object.hasOwn(deleted, name) ? ` · ${deleted[name].toLocaleString('en')} deleted` : ''
    const size = element('span', { className: 'size' }, ` · ${formatSize(bytes)}`)
    const amount = element('span', { className: 'amount' }, count(records, 'record'), gone, size)
    list.append(element('li', {}, linkTo({ source, path: [name] }, printable(name)), amount))
  }
  return list
}

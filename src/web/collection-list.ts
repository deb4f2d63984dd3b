import { formatSize, printable } from '../format/bytes/text.ts'
import type { CollectionSize } from '../format/repo/tally.ts'
import { element } from './dom.ts'
import { sliceDownloads } from './downloads.ts'
import { linkTo } from './place.ts'

/** Every collection, the largest first, each a link to its records. An account's have their downloads too. */
export function collectionItems(
  source: string | number,
  collections: Record<string, CollectionSize>,
): HTMLElement[] {
  const sorted = Object.entries(collections).sort((a, b) => b[1].records - a[1].records)
  if (sorted.length === 0) return [element('li', { className: 'hint' }, 'There are no records.')]
  return sorted.map(([name, { records, bytes }]) => {
    const amount = element(
      'span',
      { className: 'amount' },
      `${records.toLocaleString('en')} · ${formatSize(bytes)}`,
    )
    const item = element('li', {}, linkTo({ source, path: [name] }, printable(name)), amount)
    if (typeof source === 'string') {
      const summary = element('summary', { ariaLabel: `Download ${printable(name)}` }, 'Download')
      item.append(element('details', {}, summary, ...sliceDownloads(source, name)))
    }
    return item
  })
}

import { printable } from '../../format/bytes/text.ts'
import { dateOf, element } from './dom.ts'
import { jsonView } from './json-view.ts'
import { addressView, type Home, textView } from './links.ts'
import { mediaView } from './media-view.ts'
import { linkTo } from './place.ts'
import type { Reading } from './reading.ts'

/** The collection that a card's record is in. */
export interface Shelf extends Home {
  collection: string
  lineOf(rkey: string): Promise<string | undefined>
}

let cards = 0

function jsonButton(rkey: string, shelf: Shelf, box: HTMLElement): HTMLElement {
  const button = element(
    'button',
    { type: 'button', className: 'small', ariaExpanded: 'false', ariaLabel: `JSON of ${printable(rkey)}` },
    'JSON',
  )
  const toggle = async (): Promise<void> => {
    const line = button.ariaExpanded === 'true' ? undefined : await shelf.lineOf(rkey)
    button.ariaExpanded = String(line !== undefined)
    box.replaceChildren(...(line === undefined ? [] : [jsonView(line, shelf)]))
  }
  button.addEventListener('click', () => void toggle())
  return button
}

function bodyOf({ title, text, media, fields }: Reading, home: Home): HTMLElement[] {
  const items = fields.flatMap(({ label, value, isAddress }, index) => {
    const address = isAddress ? addressView(value, home) : undefined
    const item = element('dd', { dir: 'auto' }, ...(address ? [address] : textView(value, home)))
    return label === fields[index - 1]?.label ? [item] : [element('dt', {}, label), item]
  })
  const parts = [
    title && element('p', { className: 'title', dir: 'auto' }, title),
    text && element('p', { className: 'text', dir: 'auto' }, ...textView(text, home)),
    media.length > 0 && mediaView(media, home.did ?? ''),
    items.length > 0 && element('dl', {}, ...items),
  ].filter((part) => part instanceof HTMLElement)
  return parts.length > 0 ? parts : [element('p', { className: 'hint' }, 'This record has nothing to read.')]
}

/** A record's date, text and links, with its JSON one press away. In a list, its date leads to the record. */
export function recordCard(reading: Reading, shelf: Shelf, where: 'listed' | 'alone'): HTMLElement {
  const { rkey, time, cut, isDeleted } = reading
  const body = bodyOf(reading, shelf)
  const json = element('div', {})
  const date =
    time === undefined ? undefined : element('time', { dateTime: new Date(time).toJSON() }, dateOf(time))
  const open = (label: Node | string): HTMLElement =>
    linkTo({ source: shelf.source, path: [shelf.collection, rkey] }, label)
  const heading = where === 'listed' ? open(date ?? printable(rkey)) : (date ?? element('span', {}))
  // A screen reader then says what the record holds, as the arrow keys reach it.
  if (where === 'listed') heading.setAttribute('aria-describedby', (body[0].id = `record-${++cards}`))
  const rest = where === 'listed' ? open('Show the whole record') : 'The rest is in the JSON.'
  return element(
    'article',
    { className: isDeleted ? 'record deleted' : 'record' },
    element(
      'div',
      { className: 'row spread' },
      heading,
      ...(isDeleted ? [element('span', { className: 'badge' }, 'Deleted')] : []),
      jsonButton(rkey, shelf, json),
    ),
    ...body,
    ...(cut ? [element('p', { className: 'hint' }, rest)] : []),
    json,
  )
}

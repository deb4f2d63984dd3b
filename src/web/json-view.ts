import { printable } from '../format/bytes/text.ts'
import { element } from './dom.ts'
import { linkTo, placeOf } from './place.ts'

/** Past this, indenting could make the text many times longer. */
const MAX_INDENTED = 100_000
const STRING = /("(?:[^"\\]|\\.)*")/

/** Only `at://` URIs, DIDs and HTTP URLs become links, each showing exactly where it leads. */
function linkIn(literal: string): HTMLElement | undefined {
  const text = literal.slice(1, -1)
  if (!/^(at:\/\/|did:|https?:\/\/)[!-[\]-~]+$/.test(text)) return undefined
  if (text.startsWith('http')) {
    return URL.canParse(text)
      ? element('a', { href: text, rel: 'noreferrer noopener nofollow' }, text)
      : undefined
  }
  try {
    return linkTo(placeOf(text), text)
  } catch {
    return undefined
  }
}

/** A line of JSON, laid out to be read. It is all text nodes. */
export function jsonView(line: string): (Node | string)[] {
  const text =
    line.length > MAX_INDENTED || /[[{]{50}/.test(line) ? line : JSON.stringify(JSON.parse(line), null, 2)
  return text.split(STRING).map((part, index, parts) => {
    if (index % 2 === 0) return part
    if (parts[index + 1].startsWith(':')) return element('span', { className: 'name' }, printable(part))
    const link = linkIn(part)
    return element('span', { className: 'string' }, ...(link ? ['"', link, '"'] : [printable(part)]))
  })
}

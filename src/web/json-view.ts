import { printable } from '../format/bytes/text.ts'
import { element } from './dom.ts'
import { addressView, type Home } from './links.ts'

/** Past this, indenting could make the text many times longer, and its parts too many to draw. */
const MAX_INDENTED = 100_000
const STRING = /("(?:[^"\\]|\\.)*")/

/** A line of JSON, laid out to be read. It is all text nodes. */
export function jsonView(line: string, home: Home): HTMLElement {
  const view = element('pre', { className: 'json' })
  if (line.length > MAX_INDENTED || /[[{]{50}/.test(line)) return element('pre', { className: 'json' }, line)
  const parts = JSON.stringify(JSON.parse(line), null, 2).split(STRING)
  for (const [index, part] of parts.entries()) {
    if (index % 2 === 0) view.append(part)
    else if (parts[index + 1].startsWith(':'))
      view.append(element('span', { className: 'name' }, printable(part)))
    else {
      const link = addressView(part.slice(1, -1), home, true)
      view.append(element('span', { className: 'string' }, ...(link ? ['"', link, '"'] : [printable(part)])))
    }
  }
  return view
}

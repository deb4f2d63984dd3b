import { printable } from '../../format/bytes/text.ts'
import { element } from './dom.ts'
import { addressView, type Home } from './links.ts'

/** Past this length, a line has too many parts to draw. */
const MAX_INDENTED = 100_000
/** A record that is deep as well as wide would be indented by the product of the two. */
const MAX_INDENTATION = 500_000
const STRING = /("(?:[^"\\]|\\.)*")/

/** About how many spaces it would take to indent a line of JSON. */
function indentationOf(line: string): number {
  let [depth, spaces] = [0, 0]
  for (const char of line.replace(new RegExp(STRING, 'g'), '')) {
    if ('[{'.includes(char)) depth++
    else if (']}'.includes(char)) depth--
    else if (char !== ',') continue
    spaces += 2 * depth
  }
  return spaces
}

/** A line of JSON, laid out to be read. It is all text nodes. */
export function jsonView(line: string, home: Home): HTMLElement {
  const view = element('pre', { className: 'json' })
  if (line.length > MAX_INDENTED || indentationOf(line) > MAX_INDENTATION)
    return element('pre', { className: 'json' }, line)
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

// Change lines that a folder of format 3 or earlier has left in its outbox. They lack `collection` and `rkey`.
import { decodeText, encodeText } from '../../format/bytes/text.ts'
import { jsonLine, splitKey } from '../../format/repo/record.ts'

/** A line as far as its key, if the URI comes next. No field before the key can hold a quote. */
const OLD_START = /^((?:[{,]"\w+":"[^"]*")*),"key":("(?:[^"\\]|\\.)*")(?=,"uri":)/gm
/** More than the start of a line with the longest DID and key, whatever they need escaped. */
const MAX_START = 10_000
const URI = Buffer.from(',"uri":')
const RKEY = Buffer.from(',"rkey":')

/** All the lines of a batch were written by one release, so the first shows whether they need it. */
export function withKeyParts(lines: Uint8Array): Uint8Array {
  const start = Buffer.from(lines.buffer, lines.byteOffset, Math.min(lines.length, MAX_START))
  const uri = start.indexOf(URI)
  if (uri < 0 || start.lastIndexOf(RKEY, uri) >= 0) return lines
  const complete = (whole: string, _fields: string, key: string): string => {
    const [collection, rkey] = splitKey(JSON.parse(key) as string)
    return `${whole},${jsonLine({ collection, rkey }).slice(1, -'}\n'.length)}`
  }
  return encodeText(decodeText(lines).replace(OLD_START, complete))
}

// The headers of a POSIX tar archive of plain files. One is made for each of 40 million repos, so it is a patched template.
import { encodeText } from '../bytes/text.ts'

const BLOCK = 512
const NAME_SIZE = 100
/** Where each field begins. Numbers are in octal. */
const AT = { mode: 100, size: 124, time: 136, checksum: 148, type: 156, magic: 257 }
/** The most that the size's field can hold. */
const MAX_SIZE = 8 ** 11 - 1
const [FILE, EXTENDED] = [0x30, 0x78]

/** Ends an archive. */
export const TAR_END = new Uint8Array(2 * BLOCK)

/** How many zeros follow a file of this size. */
export function tarPadding(size: number): number {
  return (BLOCK - (size % BLOCK)) % BLOCK
}

function putText(to: Uint8Array, at: number, text: string): number {
  let sum = 0
  for (let index = 0; index < text.length; index++) sum += to[at + index] = text.charCodeAt(index)
  return sum
}

function octal(value: number, digits: number): string {
  return value.toString(8).padStart(digits, '0')
}

/** A record of an extended header begins with its own length, those digits included. */
function recordOf(keyword: string, value: string): string {
  const rest = ` ${keyword}=${value}\n`
  let length = rest.length
  while (String(length).length + rest.length !== length) length++
  return length + rest
}

export class TarHeaders {
  readonly #template = new Uint8Array(BLOCK)
  readonly #sum: number

  /** Every file gets this time, in epoch milliseconds. */
  constructor(time: number) {
    const template = this.#template
    this.#sum =
      putText(template, AT.mode, '0000644\x000000000\x000000000') +
      putText(template, AT.time, octal(Math.floor(time / 1000), 11)) +
      putText(template, AT.checksum, ' '.repeat(8)) +
      putText(template, AT.magic, 'ustar\x0000')
  }

  /** What goes before a file's bytes. The name has to be ASCII. */
  of(name: string, size: number): Uint8Array[] {
    if (name.length <= NAME_SIZE && size <= MAX_SIZE) return [this.#header(name, size, FILE)]
    const records = encodeText(recordOf('path', name) + recordOf('size', String(size)))
    const short = name.slice(0, NAME_SIZE)
    const padding = TAR_END.subarray(0, tarPadding(records.length))
    return [
      this.#header(short, records.length, EXTENDED),
      records,
      padding,
      this.#header(short, Math.min(size, MAX_SIZE), FILE),
    ]
  }

  #header(name: string, size: number, type: number): Uint8Array {
    const header = this.#template.slice()
    const sum =
      this.#sum +
      putText(header, 0, name) +
      putText(header, AT.size, octal(size, 11)) +
      (header[AT.type] = type)
    putText(header, AT.checksum, `${octal(sum, 6)}\0`)
    return header
  }
}

import { matchesAt } from '../bytes/buffers.ts'
import { isMap } from '../bytes/cbor.ts'
import { decodeText, encodeText, isUtf8, quote } from '../bytes/text.ts'
import { FormatError, truncated } from '../errors.ts'

/** How much of the input `diagnose` wants to see. */
export const HEAD_SIZE = 1024

const DASL_STAR = [0x2a, 0x6c, 0x01, 0x00]
const FIREHOSE_FRAME = [0xa2, 0x61, 0x74, 0x67, ...encodeText('#commit')]
/** The openings of our formats and of zstd and gzip, for telling a file that was cut inside one of them. */
const OPENINGS = [
  [0x2a, 0x6c],
  [0x3a, 0xa2, 0x65, ...encodeText('roots')],
  [0x0a, 0xa1, 0x67, ...encodeText('version')],
  [0x28, 0xb5, 0x2f],
  [0x1f],
]

/** What people wrap an export in, each by its mark and where that stands. */
const WRAPPERS: [name: string, at: number, mark: ArrayLike<number>, advice: string][] = [
  ['a zip archive', 0, [0x50, 0x4b, 3, 4], 'take the repo out of it with "unzip"'],
  ['a tar archive', 257, encodeText('ustar'), 'take the repo out of it with "tar -xf"'],
  ['compressed with xz', 0, [0xfd, ...encodeText('7zXZ'), 0], 'decompress it with "xz -d"'],
  ['compressed with bzip2', 4, encodeText('1AY&SY'), 'decompress it with "bzip2 -d"'],
  ['compressed with lz4', 0, [0x04, 0x22, 0x4d, 0x18], 'decompress it with "lz4 -d"'],
  ['a 7z archive', 0, [0x37, 0x7a, 0xbc, 0xaf], 'take the repo out of it with "7z x"'],
  ['a RAR archive', 0, encodeText('Rar!\x1a'), 'take the repo out of it with "unrar x"'],
  [
    'an HTTP response with its headers, as "curl -i" saves it',
    0,
    encodeText('HTTP/'),
    'download it again without -i',
  ],
]

/** Openings that are long enough to be known by with one byte wrong: zstd, gzip, STAR-lite and CAR. */
const LONG_OPENINGS = [
  [0x28, 0xb5, 0x2f, 0xfd],
  [0x1f, 0x8b, 0x08],
  [0x2a, 0x6c, 0x00, 0x01, 0x71, 0x12, 0x20],
  OPENINGS[1],
]

/** Whether an input that is none of our formats begins as one would with a byte changed, or with a block wiped. */
export function looksLikeDamagedArchive(head: Uint8Array): boolean {
  const isNear = (opening: number[]): boolean => opening.filter((byte, at) => head[at] !== byte).length <= 1
  return LONG_OPENINGS.some(isNear) || (head.length >= 32 && head.subarray(0, 32).every((byte) => byte === 0))
}

function notAnArchive(what: string): FormatError {
  return new FormatError('NotAnArchive', `the input is ${what}, not a repo archive`)
}

/** PowerShell's `>` decodes a program's output as text, then saves that as UTF-16 or UTF-8. */
export function diagnoseMangling(head: Uint8Array): FormatError | undefined {
  const utf16 = matchesAt(head, 0, [0xff, 0xfe]) || matchesAt(head, 0, [0xfe, 0xff])
  // The head may end inside a character.
  const utf8 = [0, 1, 2, 3].some((cut) => isUtf8(head.subarray(0, head.length - cut)))
  // No archive is valid UTF-8, and no real text is strewn with control bytes.
  const wasBinary = head.length > 60 && head.some((byte) => byte < 9) && head.some((byte) => byte >= 0x80)
  if (!utf16 && !(utf8 && wasBinary)) return undefined
  return new FormatError(
    'NotAnArchive',
    `the input was saved as ${utf16 ? 'UTF-16' : 'UTF-8'} text, as PowerShell's ">" does to binary output, ` +
      'and that cannot be undone: download it again with "curl.exe -o FILE"',
  )
}

function diagnoseJson(text: string): FormatError {
  try {
    const body: unknown = JSON.parse(text)
    if (isMap(body) && typeof body.error === 'string') {
      const detail = typeof body.message === 'string' ? `: ${body.message}` : ''
      return notAnArchive(`a JSON error from a server, ${quote(body.error + detail, 300)}`)
    }
  } catch {
    // Only the head is here, so longer JSON does not parse.
  }
  return notAnArchive('JSON')
}

/** A STAR file begins with `*` and a version, or with `*l` and a version. In text a version would be a control byte. */
function diagnoseStarVersion(head: Uint8Array): FormatError | undefined {
  const at = head[1] === 0x6c ? 2 : 1
  const isVersion = head[at] < 0x20 && !/\s/.test(String.fromCharCode(head[at]))
  if (head[0] !== 0x2a || !isVersion) return undefined
  const magic = Array.from(head.subarray(0, at + 1), (byte) => byte.toString(16).padStart(2, '0'))
  const what = matchesAt(head, 0, DASL_STAR)
    ? 'is a DASL STAR draft file'
    : `begins ${magic.join(' ').toUpperCase()}`
  return new FormatError(
    'UnknownFormat',
    `the input ${what}, and this version of STAR is not supported: only STAR-lite (2A 6C 00) and STAR-L0 (2A 01) are`,
  )
}

/** Says what the input is, given that it is none of our formats. */
export function diagnose(head: Uint8Array): FormatError {
  if (head.length === 0) return new FormatError('Truncated', 'the input is empty')
  const otherStar = diagnoseStarVersion(head)
  if (otherStar) return otherStar
  if (matchesAt(head, 0, FIREHOSE_FRAME)) return notAnArchive('a firehose frame, which holds only a slice')
  if (OPENINGS.some((opening) => matchesAt(Uint8Array.from(opening), 0, head)))
    return truncated('inside its header')
  for (const [name, at, mark, advice] of WRAPPERS) {
    if (matchesAt(head, at, mark)) return new FormatError('UnknownFormat', `the input is ${name}: ${advice}`)
  }
  const mangled = diagnoseMangling(head)
  if (mangled) return mangled
  const text = decodeText(head).trimStart()
  if (/^<[!?a-z]/i.test(text)) return notAnArchive('an HTML page')
  if (/^(\{\s*["}]|\[\s*[[{"\]])/.test(text)) return diagnoseJson(text)
  if (/^[\x20-\x7e\s]*$/.test(text)) return notAnArchive(`text (${quote(text.trim(), 80)})`)
  return new FormatError('UnknownFormat', 'the input is not a CAR, STAR-lite or STAR-L0 archive')
}

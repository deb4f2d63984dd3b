import { matchesAt } from '../bytes/buffers.ts'
import { formatCid } from '../bytes/cid.ts'
import { sha256 } from '../bytes/digest.ts'
import type { Input } from '../bytes/input.ts'
import { encodeText, quote } from '../bytes/text.ts'
import { ArgumentError } from '../errors.ts'
import type { Archive, FormatName } from '../repo/archive.ts'
import { withinRepoSize } from '../repo/limits.ts'
import type { Selection } from '../repo/selection.ts'
import type { Workspace } from '../spill/workspace.ts'
import { looksLikeCar } from './car/header.ts'
import { openCar } from './car/reader.ts'
import { writeCar } from './car/writer.ts'
import { STAR_L0_MAGIC } from './star-l0/layout.ts'
import { openStarL0 } from './star-l0/reader.ts'
import { writeStarL0 } from './star-l0/writer.ts'
import { openStarLite, STAR_LITE_MAGIC } from './star-lite/reader.ts'
import { writeStarLite } from './star-lite/writer.ts'

export interface Format {
  label: string
  mediaType: string
  extension: string
  matches(head: Uint8Array): boolean
  open(input: Input, workspace: Workspace): Promise<Archive>
  write(archive: Archive, selection: Selection): AsyncGenerator<Uint8Array, void>
}

/** In order of preference. */
export const FORMATS: Record<FormatName, Format> = {
  'star-lite': {
    label: 'STAR-lite',
    mediaType: 'application/x.microcosm.star-lite',
    extension: 'star-lite',
    matches: (head) => matchesAt(head, 0, STAR_LITE_MAGIC),
    open: openStarLite,
    write: writeStarLite,
  },
  car: {
    label: 'CAR',
    mediaType: 'application/vnd.ipld.car',
    extension: 'car',
    matches: looksLikeCar,
    open: openCar,
    write: writeCar,
  },
  'star-l0': {
    label: 'STAR-L0',
    mediaType: 'application/vnd.atproto.star',
    extension: 'star',
    matches: (head) => matchesAt(head, 0, STAR_L0_MAGIC),
    open: openStarL0,
    write: writeStarL0,
  },
}

export const FORMAT_NAMES = Object.keys(FORMATS) as FormatName[]

export function isFormatName(name: unknown): name is FormatName {
  return FORMAT_NAMES.includes(name as FormatName)
}

export function writeArchive(
  archive: Archive,
  format: FormatName,
  selection: Selection,
): AsyncGenerator<Uint8Array, void> {
  const { limits, signal } = archive.workspace
  return withinRepoSize(FORMATS[format].write(archive, selection), 'the output', limits, signal)
}

/** What a file name asks for: `repo.car.zst` is a CAR under zstd. */
export function parseFileName(name: string): {
  stem: string
  format?: FormatName
  compression?: 'zstd' | 'gzip'
} {
  const suffix = /\.(zst|gz)$/i.exec(name)?.[1].toLowerCase()
  const plain = suffix ? name.slice(0, -suffix.length - 1) : name
  const format = FORMAT_NAMES.find((each) => plain.toLowerCase().endsWith(`.${FORMATS[each].extension}`))
  return {
    stem: format ? plain.slice(0, -FORMATS[format].extension.length - 1) : plain,
    format,
    compression: suffix === 'zst' ? 'zstd' : suffix ? 'gzip' : undefined,
  }
}

/** A format by its name or its ending, which `.zst` or `.gz` may follow. */
export function parseFormat(text: string): { format: FormatName; compression?: 'zstd' | 'gzip' } {
  const { stem, format = stem.slice(1), compression } = parseFileName(`.${text}`)
  if (isFormatName(format)) return { format, compression }
  throw new ArgumentError(`${quote(text, 100)} is not a format: use ${FORMAT_NAMES.join(', ')}`)
}

/** A name for part of a repo, which no other part shares, even on a disk that is blind to case. */
export function partLabel(part: readonly string[]): string {
  if (part.length === 0) return ''
  const plain = part.join('_')
  if (plain.length <= 60 && part.every((word) => /^[a-z0-9.-]+$/.test(word))) return `_${plain}`
  const hash = formatCid(sha256(encodeText(JSON.stringify(part)))).slice(8, 24)
  return `_${plain
    .replace(/\.\*/g, '')
    .replace(/[^\w.-]/g, '-')
    .slice(0, 43)}__${hash}`
}

/** `did-plc-abc@<rev>`, with a slice's `part` before the `@`. Clients read the rev from the name of a download. */
export function fileStem(
  { did, rev }: { did: string; rev?: string | undefined },
  part: readonly string[] = [],
): string {
  const label = partLabel(part)
  return (
    did.replace(/%3A|[^\w.-]/gi, '-').slice(0, 170 - label.length) +
    label +
    (rev === undefined ? '' : `@${rev}`)
  )
}

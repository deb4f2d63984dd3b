import { fstatSync, statSync } from 'node:fs'
import { open, realpath, stat } from 'node:fs/promises'
import { promisify } from 'node:util'
import { type CompressSettings, DEFAULT_ZSTD_LEVEL } from '../compression/compress.ts'
import type { Send } from '../compression/packer.ts'
import { quote } from '../../format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS, parseFileName, parseFormat } from '../../format/codecs/formats.ts'
import { ArgumentError } from '../../format/errors.ts'
import type { FormatName } from '../../format/repo/archive.ts'
import type { Selection } from '../../format/repo/selection.ts'
import { writeDurably } from './durable.ts'
import { openPipe } from './named-pipe.ts'

export interface Target extends CompressSettings {
  format: FormatName
}

/** The format and the compression that a path asks for. `to` overrides it, and may itself end in `.zst` or `.gz`. */
export function targetOf(path: string, to?: string): Target {
  const named = parseFileName(path)
  const asked = to === undefined ? undefined : parseFormat(to)
  const format = asked?.format ?? named.format
  const compression = asked?.compression ?? named.compression
  if (!format) {
    const endings = FORMAT_NAMES.map((name) => `.${FORMATS[name].extension}`).join(', ')
    throw new ArgumentError(
      `the name ${quote(path)} does not say which format to write: end it in ${endings}, or give one with --to`,
    )
  }
  return { format, coding: compression ?? 'identity', zstdLevel: DEFAULT_ZSTD_LEVEL }
}

/** A slice must not take the place of the file that it is cut from, under whichever name. `input` may be a descriptor. */
export function refuseSlicingInPlace(input: string | number, output: string, selection: Selection): void {
  if (selection.all) return
  const options = { bigint: true, throwIfNoEntry: false } as const
  const [from, to] = [
    typeof input === 'number' ? fstatSync(input, options) : statSync(input, options),
    statSync(output, options),
  ]
  if (!from?.isFile() || from.dev !== to?.dev || from.ino !== to.ino) return
  throw new ArgumentError(
    `${quote(output)} is the input, and a slice of it would lose its other records: name another file`,
  )
}

/** Writes to a path that the user has named, which may be a link, a device or a pipe. See `writeDurably`. */
export async function writeAtomically(
  path: string,
  write: (send: Send) => Promise<void>,
  beforeReplacing?: (temporary: string) => Promise<void>,
): Promise<void> {
  const existing = await stat(path).catch(() => undefined)
  if (existing?.isDirectory()) throw new ArgumentError(`${quote(path)} is a folder: name a file in it`)
  if (!existing) return writeDurably(path, write, { beforeReplacing })
  if (existing.isFile())
    return writeDurably(await realpath(path), write, { mode: existing.mode, beforeReplacing })
  // A device or a pipe cannot be replaced.
  if (existing.isFIFO()) {
    const pipe = await openPipe(path)
    return write(promisify<Uint8Array>(pipe.write.bind(pipe))).finally(() => pipe.destroy())
  }
  const handle = await open(path, 'w')
  let writing = Promise.resolve()
  await write((bytes) => (writing = writing.then(() => handle.writeFile(bytes)))).finally(() =>
    handle.close(),
  )
}

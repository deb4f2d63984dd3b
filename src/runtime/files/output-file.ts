import { fstatSync, rmSync, statSync } from 'node:fs'
import { open, realpath, rename, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { type CompressSettings, DEFAULT_ZSTD_LEVEL } from '../compression/compress.ts'
import type { Send } from '../compression/packer.ts'
import { quote } from '../../format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS, parseFileName, parseFormat } from '../../format/codecs/formats.ts'
import { ArgumentError } from '../../format/errors.ts'
import type { FormatName } from '../../format/repo/archive.ts'
import type { Selection } from '../../format/repo/selection.ts'
import { openPipe } from './named-pipe.ts'
import { temporaryName } from './spill.ts'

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

const unfinished = new Set<string>()

function clearUnfinished(): void {
  for (const path of unfinished) rmSync(path, { force: true })
}

/**
 * Writes beside the target and renames, so that a failure leaves what was there alone. `beforeReplacing` is given the
 * finished temporary file.
 */
export async function writeAtomically(
  path: string,
  write: (send: Send) => Promise<void>,
  beforeReplacing?: (temporary: string) => Promise<void>,
): Promise<void> {
  const existing = await stat(path).catch(() => undefined)
  if (existing?.isDirectory()) throw new ArgumentError(`${quote(path)} is a folder: name a file in it`)
  if (existing?.isFIFO()) {
    const pipe = await openPipe(path)
    return write(promisify<Uint8Array>(pipe.write.bind(pipe))).finally(() => pipe.destroy())
  }
  // A device cannot be replaced, and a link should be written through.
  const inPlace = existing !== undefined && !existing.isFile()
  const target = existing && !inPlace ? await realpath(path) : path
  const temporary = inPlace ? path : join(dirname(target), `.${temporaryName()}`)
  const handle = await open(temporary, inPlace ? 'w' : 'wx', existing?.mode).catch((error: Error) => {
    error.message = error.message.replace(temporary, () => path)
    throw error
  })
  if (!inPlace && unfinished.add(temporary).size === 1) process.on('exit', clearUnfinished)
  try {
    let writing = Promise.resolve()
    await write((bytes) => (writing = writing.then(() => handle.writeFile(bytes))))
    if (inPlace) return
    await handle.datasync()
    await handle.close()
    await beforeReplacing?.(temporary)
    await rename(temporary, target)
  } finally {
    await handle.close()
    if (unfinished.delete(temporary)) rmSync(temporary, { force: true })
    if (unfinished.size === 0) process.off('exit', clearUnfinished)
  }
}

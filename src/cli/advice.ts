// What the commands say when a file does not hold what was asked of it.
import { statSync } from 'node:fs'
import { basename } from 'node:path'
import { isValidNsid } from '@atproto/syntax'
import type { Config } from '../runtime/config/settings.ts'
import { drain } from '../format/bytes/input.ts'
import type { Base } from '../format/changes/base.ts'
import { parseFileName } from '../format/codecs/formats.ts'
import { noRecordsIn, WELL_KNOWN } from '../format/repo/near-names.ts'
import { MAX_COLLECTIONS, Selection } from '../format/repo/selection.ts'
import { type Survey, survey } from '../format/repo/survey.ts'
import type { Workspace } from '../format/spill/workspace.ts'
import { type OpenFile, readingFile, STANDARD_STREAM } from './io.ts'
import { Progress } from './progress.ts'
import { InputError } from './report.ts'

export function warn(message: string): void {
  console.error(`star-lite: warning: ${message}`)
}

/** A second look at a file. Standard input and pipes allow none. */
async function surveyFile(path: string, config: Config): Promise<Survey | undefined> {
  if (path === STANDARD_STREAM || !statSync(path, { throwIfNoEntry: false })?.isFile()) return undefined
  return readingFile(path, config, new Progress(false), ({ archive }) => survey(archive)).catch(
    () => undefined,
  )
}

/** Of the names that a slice is likely to have been made with, those that it proves to have no records. */
async function provenEmpty(path: string, config: Config, { tally }: Survey): Promise<string[]> {
  const inName = /_([^@]*?)(?:__\w+)?(?:@.*)?$/.exec(parseFileName(basename(path)).stem)?.[1].split('_') ?? []
  const proven = async (names: string[]): Promise<string[]> => {
    const empty: string[] = []
    for (const name of names.filter((each): boolean => isValidNsid(each) && !(each in tally.collections))) {
      const reading = readingFile(path, config, new Progress(false), ({ archive }) =>
        drain(archive.entries(Selection.ofCollections(name))),
      )
      await reading.then(
        () => empty.push(name),
        () => undefined,
      )
    }
    return empty
  }
  const named = await proven(inName)
  return named.length > 0 || tally.records > 0 ? named : proven(WELL_KNOWN)
}

export async function sliceAdvice(path: string, config: Config): Promise<string> {
  const found = await surveyFile(path, config)
  if (!found) return 'To read a slice of collections, name them with --collection'
  const flagsFor = (names: string[]): string =>
    names
      .slice(0, MAX_COLLECTIONS)
      .map((name) => `--collection ${name}`)
      .join(' ')
  const whole = found.complete.filter((name): boolean => isValidNsid(name))
  if (whole.length > 0) return `It holds whole collections, which are read with ${flagsFor(whole)}`
  const empty = await provenEmpty(path, config, found)
  if (empty.length > 0)
    return `It proves that a collection has no records, which is checked with ${flagsFor(empty)}`
  const ifDiff =
    '"star-lite inspect" shows what is there. If it is a diff, give the version before it with "convert --base" or "diff"'
  return found.tally.records > 0
    ? `No collection in it is whole, so no --collection would work. ${ifDiff}`
    : `No collection in it is whole and has records. If it is a slice of a collection that has none, give the same --collection that made it. ${ifDiff}`
}

/** Throws the error again. If it says that the file lacks a block, it then names the flags that would work. */
export async function withSliceAdvice(error: unknown, path: string, config: Config): Promise<never> {
  if (!(error instanceof InputError && error.code === 'MissingBlock')) throw error
  throw error.advise(await sliceAdvice(path, config))
}

export function warnOfEmpty(names: string[], present: Iterable<string>): void {
  for (const name of names) warn(noRecordsIn(name, present))
}

/** Reads the selection from a file. It warns of a collection with no records, and on a slice names the flags that work. */
export async function readingSelection<T>(
  path: string,
  config: Config,
  selection: Selection,
  progress: Progress,
  use: (file: OpenFile) => Promise<T>,
  baseIn?: (workspace: Workspace) => Base | Promise<Base>,
): Promise<T> {
  const others = selection.watchOthers()
  const result = await readingFile(path, config, progress, use, baseIn).catch((error: unknown) => {
    if (baseIn) throw error
    return withSliceAdvice(error, path, config)
  })
  if (selection.empty.length > 0) {
    warnOfEmpty(selection.empty, [
      ...new Set([...others, ...Object.keys((await surveyFile(path, config))?.tally.collections ?? {})]),
    ])
  }
  return result
}

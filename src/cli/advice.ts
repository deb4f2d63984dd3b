// What the commands say when a file does not hold what was asked of it.
import { statSync } from 'node:fs'
import { isValidNsid } from '@atproto/syntax'
import type { Config } from '../config/settings.ts'
import type { Base } from '../format/changes/base.ts'
import { noRecordsIn } from '../format/repo/near-names.ts'
import { MAX_COLLECTIONS, type Selection } from '../format/repo/selection.ts'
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

export async function sliceAdvice(path: string, config: Config): Promise<string> {
  const found = await surveyFile(path, config)
  if (!found) return 'To read a slice of collections, name them with --collection'
  const whole = found.complete.filter((name): boolean => isValidNsid(name)).slice(0, MAX_COLLECTIONS)
  return whole.length > 0
    ? `It holds whole collections, which are read with ${whole.map((name) => `--collection ${name}`).join(' ')}`
    : 'No collection in it is whole, so no --collection would work. "star-lite inspect" shows what is there. If it is a diff, give the version before it with "convert --base" or "diff"'
}

export function warnOfEmpty(selection: Selection, present: Iterable<string>): void {
  for (const name of selection.empty) warn(noRecordsIn(name, present))
}

/** Reads the selection from a file. It warns of a collection with no records, and on a slice names the flags that work. */
export async function readingSelection<T>(
  path: string,
  config: Config,
  selection: Selection,
  progress: Progress,
  use: (file: OpenFile) => Promise<T>,
  baseIn?: (workspace: Workspace) => Base,
): Promise<T> {
  const others = selection.watchOthers()
  let result: T
  try {
    result = await readingFile(path, config, progress, use, baseIn)
  } catch (error) {
    if (baseIn || !(error instanceof InputError && error.code === 'MissingBlock')) throw error
    throw error.advise(await sliceAdvice(path, config))
  }
  if (selection.empty.length > 0) {
    warnOfEmpty(selection, [
      ...new Set([...others, ...Object.keys((await surveyFile(path, config))?.tally.collections ?? {})]),
    ])
  }
  return result
}

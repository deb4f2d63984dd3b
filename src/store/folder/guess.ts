// A folder with no database has only its files to say which collections its slices were made with.
import { NODE, readFileChunks } from '../../runtime/files/api.ts'
import { workspaceFor } from '../../format/api.ts'
import { openSource } from '../../format/changes/read.ts'
import { normalizeCollections } from '../../format/repo/selection.ts'
import { survey } from '../../format/repo/survey.ts'
import { endingOf, WHOLE_ENDING } from './names.ts'

/** Every choice among this many names is tried. */
const MAX_CANDIDATES = 16

async function collectionsIn(path: string): Promise<string[]> {
  const workspace = workspaceFor(NODE, {})
  try {
    return (await survey(await openSource(readFileChunks(path), workspace, NODE.decompress))).complete
  } catch {
    return []
  } finally {
    workspace.close()
  }
}

function normalized(patterns: string[]): string[] | undefined {
  try {
    return normalizeCollections(patterns)
  } catch {
    return undefined
  }
}

function choiceWith(ending: string, names: string[]): string[] | undefined {
  const candidates = [...new Set(names)]
    .filter((name) => normalized([name]))
    .slice(0, MAX_CANDIDATES)
    .sort()
  for (let choice = 1; choice < 1 << candidates.length; choice++) {
    const chosen = candidates.filter((_, index) => choice & (1 << index))
    if (endingOf(chosen) === ending) return normalized(chosen)
  }
  return undefined
}

/**
 * A short, plain selection is spelt out in the ending. Any other is cut short and hashed there, so a guess from the
 * ending and from what some of the files hold can be checked.
 */
export async function guessCollections(ending: string, samples: string[]): Promise<string[] | undefined> {
  if (ending === WHOLE_ENDING) return []
  const [label, hash] = ending.slice(1, -'.star.zst'.length).split('__')
  const words = label.split('_')
  if (hash === undefined) return endingOf(normalized(words) ?? []) === ending ? words : undefined
  const held: string[] = []
  for (const path of samples) held.push(...(await collectionsIn(path)))
  const spelt = words.flatMap((word) => [word, `${word}.*`])
  const prefixes = held.map((name) => name.replace(/[^.]*$/, '*'))
  const isUnderSpelt = (name: string): boolean => words.some((word) => name.startsWith(`${word}.`))
  return (
    choiceWith(ending, [...spelt, ...held.filter((name) => !isUnderSpelt(name)), ...prefixes]) ??
    choiceWith(ending, held) ??
    (endingOf(normalized(held.slice(0, 64)) ?? []) === ending ? normalized(held) : undefined)
  )
}

// What the page's worker verifies, and how it says what was proven and what was not.
import { checkCommit, type Verified, verified, workspaceFor } from '../../format/api.ts'
import type { ByteSource } from '../../format/bytes/input.ts'
import { count, printable } from '../../format/bytes/text.ts'
import { openSource } from '../../format/changes/read.ts'
import { FORMATS } from '../../format/codecs/formats.ts'
import { ArgumentError, FormatError } from '../../format/errors.ts'
import { PORTABLE } from '../../format/portable.ts'
import type { Archive } from '../../format/repo/archive.ts'
import { noRecordsIn } from '../../format/repo/near-names.ts'
import { Selection } from '../../format/repo/selection.ts'
import { survey } from '../../format/repo/survey.ts'
import { tallyOf } from '../../format/repo/tally.ts'
import { Failure, inPlainWords, sentence } from './failure.ts'
import { findKey, type Key, type Trust } from './gateway.ts'
import { stalenessOf } from './staleness.ts'

export interface Outcome {
  tone: 'good' | 'warn'
  title: string
  lines: string[]
  /** The first line has to be read, and the title does not say it. */
  hasWarning?: boolean
}

export interface Checked {
  outcome: Outcome
  result: Verified
  /** If it is only part of a repo, the collections that are whole. */
  complete?: string[]
}

export function versionOf({ did, rev }: { did: string; rev: string | undefined }): string {
  return rev ? `${did} at rev ${rev}` : did
}

/** A key that was pasted for one account is easily left in place for the next. */
export function withKeyNamed(error: unknown, { typedKey }: Trust): unknown {
  if (!typedKey || !(error instanceof FormatError && error.code === 'InvalidSignature')) return error
  return new Failure(
    'FailedCheck',
    `${sentence(error.message)} That is the key that you pasted under “Options for checking”. If it is for another account, clear it.`,
  )
}

/** Opens an archive, and checks its signature if it has one and the key can be had. */
export async function reading<T>(
  source: ByteSource,
  trust: Trust,
  did: string | undefined,
  use: (archive: Archive, key?: Key) => Promise<T>,
): Promise<T> {
  const workspace = workspaceFor(PORTABLE, {})
  try {
    const archive = await openSource(source, workspace, PORTABLE.decompress)
    const author = archive.commit?.did
    const key =
      author === undefined
        ? undefined
        : await findKey(author, trust).catch((error: unknown): Key => {
            if (error instanceof ArgumentError) throw error
            return {
              did: author,
              key: undefined,
              story: `The key could not be looked up. ${inPlainWords(error)}`,
            }
          })
    await checkCommit(archive.commit, { did, signingKey: key?.key })
    return await use(archive, key)
  } catch (error) {
    throw withKeyNamed(error, trust)
  } finally {
    workspace.close()
  }
}

export function outcomeOf(lines: string[], found: Key | undefined, partial: boolean): Outcome {
  if (!found) {
    const unsigned = 'This slice has no commit, so it proves integrity, but not authorship or completeness.'
    return { tone: 'warn', title: 'Intact, but unsigned', lines: [...lines, unsigned] }
  }
  const { key, story } = found
  return {
    tone: key && !partial ? 'good' : 'warn',
    title: !key
      ? 'Intact, but the signature was not checked'
      : partial
        ? 'Signed, but only part of a repo'
        : 'Verified',
    lines: [...lines, key ? `The signature holds under ${key}. ${story}` : story],
  }
}

/** Something that the reader has to know though the proof has held. It is said first, and the verdict is not green. */
export function withWarning(outcome: Outcome, title: string, warning: string | undefined): Outcome {
  if (warning === undefined) return outcome
  const lines = [warning, ...outcome.lines]
  return { tone: 'warn', title: outcome.tone === 'good' ? title : outcome.title, lines, hasWarning: true }
}

export function withStaleness(outcome: Outcome, headers: Headers): Outcome {
  return withWarning(outcome, 'Signed, but this copy is stale', stalenessOf(headers))
}

/** A collection with no records is most often a slip in its name. `present` are those that have some. */
export function withEmpty(outcome: Outcome, empty: string[], present: string[]): Outcome {
  const warning = empty.map((name) => sentence(noRecordsIn(name, present))).join(' ')
  return withWarning(outcome, 'No such collection', warning || undefined)
}

/** With `did` it is that account's repo from the gateway, and has to be whole. A file may be any part of one. */
export function checkArchive(
  source: ByteSource,
  trust: Trust,
  collections: string[],
  did?: string,
): Promise<Checked> {
  return reading(source, trust, did, async (archive, key) => {
    const selection = Selection.ofCollections(collections)
    const others = selection.watchOthers()
    const { tally, partial, complete } =
      selection.all && did === undefined
        ? await survey(archive)
        : { tally: await tallyOf(archive.entries(selection)), partial: false, complete: [] }
    const result = verified(archive, key?.key, tally)
    const lines = [
      `${count(result.records, 'record')} of ${FORMATS[result.format].label} hash to root ${result.root}.`,
    ]
    if (result.commit && !partial)
      lines.push(`Nothing is missing from ${selection.label} of ${versionOf(result.commit)}.`)
    if (result.commit && partial) {
      const torn = Object.keys(result.collections).filter((name) => !complete.includes(name))
      lines.push(`This is only part of ${versionOf(result.commit)}: a slice, a diff or a cut download.`)
      lines.push(
        complete.length > 0
          ? `Complete: ${printable(complete.join(', '))}.`
          : 'No collection in it is complete.',
      )
      if (torn.length > 0) lines.push(`Not proven complete: ${printable(torn.join(', '))}.`)
    }
    const outcome = withEmpty(outcomeOf(lines, key, partial), selection.empty, [...others])
    return { result, complete: partial ? complete : undefined, outcome }
  })
}

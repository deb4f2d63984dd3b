import { isSigningKey } from '../format/account/signature.ts'
import { checkCommit, type ReadOptions, type Verified, verified, workspaceFor } from '../format/api.ts'
import type { ByteSource } from '../format/bytes/input.ts'
import { printable } from '../format/bytes/text.ts'
import { FORMATS } from '../format/codecs/formats.ts'
import { messageOf } from '../format/errors.ts'
import { PORTABLE } from '../format/portable.ts'
import { openArchive, unwrap } from '../format/recognise/open.ts'
import { noRecordsIn } from '../format/repo/near-names.ts'
import { Selection } from '../format/repo/selection.ts'
import { type Survey, survey } from '../format/repo/survey.ts'
import { tallyOf } from '../format/repo/tally.ts'
import { byId } from './dom.ts'
import { fetchKey } from './gateway.ts'
import { type Outcome, sentence } from './status.ts'

interface Key {
  key?: string
  /** Where the key came from, or why there is none. */
  story: string
}

async function findKey(did: string, signal: AbortSignal): Promise<Key> {
  const typed = byId<HTMLInputElement>('key').value.trim()
  if (typed && !isSigningKey(typed))
    throw new Error('The signing key under “Options for checking” is not a did:key')
  if (typed) return { key: typed, story: 'That key came from you, under “Options for checking”.' }
  try {
    const { signingKey, source } = await fetchKey(did, signal)
    if (!signingKey) return { story: 'The account’s DID document holds no key.' }
    const story = `That key came from this gateway, which read it in the account’s DID document at ${source}. To trust the gateway with nothing, paste the key under “Options for checking”.`
    return { key: signingKey, story }
  } catch (error) {
    return { story: `The key could not be looked up. ${sentence(messageOf(error))}` }
  }
}

/** Verifies in this browser, and says what was proven and what was not. */
export async function check(
  source: ByteSource,
  options: ReadOptions,
  signal: AbortSignal,
): Promise<{ outcome: Outcome; result: Verified; complete?: string[] }> {
  let story = ''
  const { result, partial, complete, warnings } = await verifyWithKey(source, options, async (did) => {
    const found = await findKey(did, signal)
    story = found.story
    return found.key
  })
  const { format, commit, root, records, signedBy } = result
  const counted = `${records.toLocaleString('en')} ${records === 1 ? 'record' : 'records'}`
  const lines = [`${counted} of ${FORMATS[format].label} hash to root ${root}.`]
  lines.push(...warnings.map(sentence))
  if (!commit) {
    lines.push('This slice has no commit, so it proves integrity, but not authorship or completeness.')
    return { result, outcome: { tone: 'warn', title: 'Intact, but unsigned', lines } }
  }
  const at = `${commit.did}${commit.rev ? ` at rev ${commit.rev}` : ''}`
  if (partial) {
    const whole = complete.map(printable)
    const torn = Object.keys(result.collections)
      .filter((name) => !complete.includes(name))
      .map(printable)
    lines.push(`This is only part of ${at}: a slice, a diff or a cut download.`)
    lines.push(whole.length > 0 ? `Complete: ${whole.join(', ')}.` : 'No collection in it is complete.')
    if (torn.length > 0) lines.push(`Not proven complete: ${torn.join(', ')}.`)
  } else lines.push(`Nothing is missing from ${Selection.ofCollections(options.collections).label} of ${at}.`)
  lines.push(signedBy ? `The signature holds under ${signedBy}. ${story}` : story)
  const title = !signedBy
    ? 'Intact, but the signature was not checked'
    : partial
      ? 'Signed, but only part of a repo'
      : 'Verified'
  return {
    result,
    complete: partial ? complete : undefined,
    outcome: { tone: signedBy && !partial ? 'good' : 'warn', title, lines },
  }
}

/** Like `verifyRepo`, but a missing commit or key leaves the signature unchecked, and is no failure. */
async function verifyWithKey(
  source: ByteSource,
  options: ReadOptions,
  keyOf: (did: string) => Promise<string | undefined>,
): Promise<Omit<Survey, 'tally'> & { result: Verified; warnings: string[] }> {
  const workspace = workspaceFor(PORTABLE, options)
  try {
    const archive = await openArchive((await unwrap(source, workspace, PORTABLE.decompress)).input, workspace)
    const signingKey = archive.commit && (await keyOf(archive.commit.did))
    const signedBy = await checkCommit(archive.commit, { ...options, signingKey })
    const selection = Selection.ofCollections(options.collections)
    const others = selection.watchOthers()
    // A repo that is streamed from the gateway has to be whole. A file may be any part of one.
    const { tally, ...found } =
      selection.all && options.did === undefined
        ? await survey(archive)
        : { tally: await tallyOf(archive.entries(selection)), partial: false, complete: [] }
    const warnings = selection.empty.map((name) => noRecordsIn(name, others))
    return { ...found, result: verified(archive, signedBy, tally), warnings }
  } finally {
    workspace.close()
  }
}

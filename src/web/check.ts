import {
  checkCommit,
  type ReadOptions,
  tallyOf,
  type Verified,
  verified,
  workspaceFor,
} from '../format/api.ts'
import { messageOf } from '../format/errors.ts'
import { FORMATS } from '../format/formats.ts'
import type { ByteSource } from '../format/input.ts'
import { openArchive, unwrap } from '../format/open.ts'
import { PORTABLE } from '../format/portable.ts'
import { Selection } from '../format/selection.ts'
import { isSigningKey } from '../format/signature.ts'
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
): Promise<{ outcome: Outcome; result: Verified }> {
  let story = ''
  const result = await verifyWithKey(source, options, async (did) => {
    const found = await findKey(did, signal)
    story = found.story
    return found.key
  })
  const { format, commit, root, records, signedBy } = result
  const counted = `${records.toLocaleString('en')} ${records === 1 ? 'record' : 'records'}`
  const lines = [`${counted} of ${FORMATS[format].label} hash to root ${root}.`]
  if (!commit) {
    lines.push('This slice has no commit, so it proves integrity, but not authorship or completeness.')
    return { result, outcome: { tone: 'warn', title: 'Intact, but unsigned', lines } }
  }
  const scope = options.collections?.join(', ') || 'the repo'
  lines.push(`Nothing is missing from ${scope} of ${commit.did}${commit.rev ? ` at rev ${commit.rev}` : ''}.`)
  lines.push(signedBy ? `The signature holds under ${signedBy}. ${story}` : story)
  const title = signedBy ? 'Verified' : 'Intact, but the signature was not checked'
  return { result, outcome: { tone: signedBy ? 'good' : 'warn', title, lines } }
}

/** Like `verifyRepo`, but a missing commit or key leaves the signature unchecked, and is no failure. */
async function verifyWithKey(
  source: ByteSource,
  options: ReadOptions,
  keyOf: (did: string) => Promise<string | undefined>,
): Promise<Verified> {
  const workspace = workspaceFor(PORTABLE, options)
  try {
    const archive = await openArchive((await unwrap(source, workspace, PORTABLE.decompress)).input, workspace)
    const signingKey = archive.commit && (await keyOf(archive.commit.did))
    const signedBy = await checkCommit(archive.commit, { ...options, signingKey })
    return verified(
      archive,
      signedBy,
      await tallyOf(archive.entries(Selection.ofCollections(options.collections))),
    )
  } finally {
    workspace.close()
  }
}

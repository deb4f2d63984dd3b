// Checks a commit under its account's current key, and finds out why it is not under that one.
import { GatewayError } from '../../runtime/errors.ts'
import { parseDid } from '../../format/account/parse.ts'
import type { Signer } from '../../format/account/plc-log.ts'
import { isUnderAnotherKey, verifyCommit } from '../../format/account/signature.ts'
import { FormatError, messageOf } from '../../format/errors.ts'
import type { Commit } from '../../format/repo/commit.ts'
import type { Directory } from './directory.ts'
import { isPlc, signerOf } from '../../store/backup/identity.ts'

/** The key under which a signature holds, and where that came from. */
export interface Signed {
  key: string
  from: string
}

/** Ends a sentence that begins with an archive. */
export function describeSigner({ key, standing, retiredAt }: Signer): string {
  if (standing === 'nullified')
    return `was signed by ${key}, which only a nullified operation names, so whoever held that key may have had no right to the account`
  return `was signed by ${key}, which the account retired${retiredAt === undefined ? '' : ` at ${retiredAt}`}`
}

/** What the account's audited log says of the commit's key, if it can be had and says anything. */
async function historyOf(commit: Commit, directory: Directory): Promise<string | undefined> {
  const proof = isPlc(commit.did) ? await directory.proofOf(commit.did).catch(() => undefined) : undefined
  const signer = proof && (await signerOf(commit, proof.signers))
  if (!signer || (signer.standing === 'last' && signer.retiredAt === undefined)) return undefined
  return `The archive ${describeSigner(signer)}. To check it under that key, give --key ${signer.key}`
}

/** `savedUnder` is the key under which a folder saved the file. */
export async function underCurrentKey(
  commit: Commit,
  directory: Directory,
  savedUnder?: string | null,
): Promise<Signed> {
  const hint = savedUnder ? `. The folder saved it under ${savedUnder}` : ''
  let key: string
  try {
    key = await directory.currentKey(parseDid(commit.did))
  } catch (cause) {
    const known = cause instanceof GatewayError ? cause : undefined
    const history = known?.witness === 'tombstone' ? await historyOf(commit, directory) : undefined
    const advice = history
      ? `. ${history}`
      : `: give the key with --key, or leave the signature unchecked with --offline${hint}`
    const reason = `${known ? `${known.code}: ` : ''}${messageOf(cause)}`
    throw new Error(
      `the records are sound, but the key of ${commit.did} was not found (${reason})${advice}`,
      { cause },
    )
  }
  await verifyCommit(commit, key).catch(async (error: unknown) => {
    if (!isUnderAnotherKey(error)) throw error
    const advice =
      (await historyOf(commit, directory)) ??
      `If the account has changed its key since this archive was made, give the old one with --key${hint}`
    throw new FormatError('InvalidSignature', `${messageOf(error)}. ${advice}`)
  })
  return { key, from: `the account's current key at ${directory.sourceOf(commit.did)}` }
}

// `DIR/identity/`: what shows, with no network, which keys have been an account's.
import { hash } from 'node:crypto'
import { existsSync } from 'node:fs'
import {
  type DidDocument,
  documentOf,
  type Identity,
  readDocument,
} from '../../format/account/did-document.ts'
import {
  auditLog,
  type LogEntry,
  parseLog,
  pdsOf,
  type Signer,
  signersOf,
} from '../../format/account/plc-log.ts'
import { signatureFault } from '../../format/account/signature.ts'
import { decodeText, parseJson } from '../../format/bytes/text.ts'
import { FormatError } from '../../format/errors.ts'
import type { Commit } from '../../format/repo/commit.ts'
import { type Layout, readIfThere } from './layout.ts'

/** A did:plc's audited log, or a did:web's document, and the keys that it shows. */
export type Proof = { signers: Signer[] } & ({ log: LogEntry[] } | { log?: undefined; document: DidDocument })

export function isPlc(did: string): boolean {
  return did.startsWith('did:plc:')
}

export function proofOfLog(log: LogEntry[]): Proof {
  return { log, signers: signersOf(log) }
}

export function proofOfDocument(document: DidDocument): Proof {
  const { signingKey: key } = readDocument(document)
  return { document, signers: key === undefined ? [] : [{ key, standing: 'last' }] }
}

export function lastKeyOf({ signers }: Proof): string | undefined {
  return signers.find(({ standing }) => standing === 'last')?.key
}

/** The handle, the PDS and the key that the proof ends with. */
export function identityIn(did: string, proof: Proof): Identity {
  if (!proof.log) return readDocument(proof.document)
  const last = proof.log.findLast(
    ({ nullified, operation }) => !nullified && operation.type !== 'plc_tombstone',
  )
  const { handle } = readDocument({ id: did, alsoKnownAs: last?.operation.alsoKnownAs })
  return { did, handle, pds: last && pdsOf(last), signingKey: lastKeyOf(proof) }
}

/** With no white space, so that every byte of the file counts. */
export function textOf(proof: Proof): string {
  return `${JSON.stringify(proof.log ? proof.log : proof.document)}\n`
}

/**
 * No signature covers a log's times or its length, nor any of a document, so a checksum shows damage to those. A log's
 * covers so many operations, and still holds once more have been added.
 */
export function sealOf(proof: Proof, length = proof.log?.length ?? 0): string {
  const covered = proof.log
    ? proof.log.slice(0, length).map(({ cid, createdAt }) => [cid, createdAt])
    : proof.document
  return `${length} ${hash('sha256', JSON.stringify(covered))}\n`
}

function parseDocument(did: string, bytes: Uint8Array): DidDocument {
  try {
    return documentOf(did, parseJson(bytes))
  } catch (cause) {
    throw new FormatError('Malformed', `it is not the DID document of ${did}`, { cause })
  }
}

/** The saved identity, if there is one. Throws a `FormatError` unless it is sound. */
export async function readProof(layout: Layout, did: string): Promise<Proof | undefined> {
  const bytes = readIfThere(layout.identityOf(did))
  if (!bytes) return undefined
  const log = isPlc(did) ? parseLog(bytes) : undefined
  if (log) await auditLog(did, log)
  const proof = log ? proofOfLog(log) : proofOfDocument(parseDocument(did, bytes))
  const seal = decodeText(readIfThere(layout.sealOf(did)) ?? new Uint8Array(0))
  if (/^\d+ [0-9a-f]{64}\n$/.test(seal) && seal !== sealOf(proof, parseInt(seal))) {
    const what = log ? 'the log has lost its end, or a time in it has' : 'the document has'
    throw new FormatError('HashMismatch', `${what} changed since it was saved`)
  }
  return proof
}

/** The paths of a did:web's documents from before each change of its key, and the next such path. */
export function earlierDocuments(layout: Layout, did: string): { paths: string[]; next: string } {
  for (const paths: string[] = []; ;) {
    const next = layout.identityOf(did, paths.length + 1)
    if (!existsSync(next)) return { paths, next }
    paths.push(next)
  }
}

export function retiredSignersOf(did: string, bytes: Uint8Array): Signer[] {
  return proofOfDocument(parseDocument(did, bytes)).signers.map(({ key }) => ({ key, standing: 'retired' }))
}

export async function signerOf(
  { unsigned, signature }: Commit,
  signers: Signer[],
): Promise<Signer | undefined> {
  for (const signer of signers) if (!(await signatureFault(signer.key, unsigned, signature))) return signer
  return undefined
}

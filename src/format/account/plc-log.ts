// Audits the operation log of a did:plc, as a directory gives it at `/{did}/log/audit`.
import { encode } from '@ipld/dag-cbor'
import { base32 } from 'multiformats/bases/base32'
import { base64url } from 'multiformats/bases/base64'
import { isMap } from '../bytes/cbor.ts'
import { formatCid } from '../bytes/cid.ts'
import { digestBytes, sha256 } from '../bytes/digest.ts'
import { parseJson } from '../bytes/text.ts'
import { FormatError, type FormatErrorCode } from '../errors.ts'
import { isSigningKey } from './did-key.ts'
import { signatureFault } from './signature.ts'

/** How long a rotation key of higher priority has to undo an operation. */
const RECOVERY_WINDOW = 72 * 3_600_000
/** Far more than a directory allows. Each key costs a check of a signature. */
const MAX_ROTATION_KEYS = 100
/** 64 bytes in base64url. The last digit holds two bits, and its other four have to be zero. */
const SIGNATURE = /^[\w-]{85}[AQgw]$/
const TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)$/

/** Only `operation` is signed. The audit holds the other fields against it, as far as it can. */
export interface LogEntry {
  did: string
  operation: Record<string, unknown>
  cid: string
  nullified: boolean
  createdAt: string
}

/** A key that has signed an account's repo. */
export interface Signer {
  key: string
  /** The `last` key is the one that the log ends with. A `nullified` one was only named by operations that were undone. */
  standing: 'last' | 'retired' | 'nullified'
  /** When another key or a tombstone took its place. */
  retiredAt?: string
}

/** An operation that stands so far. */
interface Link {
  entry: LogEntry
  /** The keys that may sign the next one, from the highest priority down. */
  rotationKeys: string[]
  /** The place of the key that signed it, among those of the one before. */
  rank: number
}

function fault(code: FormatErrorCode, index: number, reason: string): FormatError {
  return new FormatError(code, `operation ${index + 1} of the log ${reason}`)
}

function isText(value: unknown): value is string {
  return typeof value === 'string'
}

function encoded(operation: unknown): Uint8Array | undefined {
  try {
    return encode(operation)
  } catch {
    return undefined
  }
}

/** Undefined for a value that DAG-CBOR cannot hold. */
export function cidOfOperation(operation: unknown): string | undefined {
  const bytes = encoded(operation)
  return bytes && formatCid(sha256(bytes))
}

function entryOf(value: unknown, index: number): LogEntry {
  const { did, operation, cid, nullified, createdAt } = isMap(value) ? value : {}
  if (!isText(did) || !isMap(operation) || !isText(cid) || typeof nullified !== 'boolean')
    throw fault('Malformed', index, 'lacks its "did", "operation", "cid" or "nullified"')
  if (!isText(createdAt) || !TIME.test(createdAt) || Number.isNaN(Date.parse(createdAt)))
    throw fault('Malformed', index, 'has no valid "createdAt"')
  return { did, operation, cid, nullified, createdAt }
}

/** Nothing that this returns has been audited. */
export function parseLog(bytes: Uint8Array): LogEntry[] {
  let json: unknown
  try {
    json = parseJson(bytes)
  } catch (cause) {
    throw cause instanceof FormatError
      ? new FormatError(cause.code, `the log is refused: ${cause.message}`, { cause })
      : new FormatError('Malformed', 'the log is not JSON', { cause })
  }
  if (!Array.isArray(json) || json.length === 0)
    throw new FormatError('Malformed', 'the log is not a list of operations')
  return json.map(entryOf)
}

function rotationKeysOf({ operation }: LogEntry, index: number): string[] {
  const { type, rotationKeys, recoveryKey, signingKey, verificationMethods, alsoKnownAs, services } =
    operation
  if (type === 'plc_tombstone' && index > 0) return []
  // The first form of an operation, which can only begin a log.
  if (type === 'create' && index === 0 && isText(recoveryKey) && isText(signingKey))
    return [recoveryKey, signingKey]
  const isWhole = isMap(verificationMethods) && Array.isArray(alsoKnownAs) && isMap(services)
  if (type !== 'plc_operation' || !isWhole || !Array.isArray(rotationKeys) || !rotationKeys.every(isText))
    throw fault('Malformed', index, 'is not of a kind that can stand there')
  if (rotationKeys.length > MAX_ROTATION_KEYS)
    throw fault('LimitExceeded', index, `has more than ${MAX_ROTATION_KEYS} rotation keys`)
  return rotationKeys
}

/** The place of the first of the keys under which the operation's signature holds. */
async function rankOf({ operation }: LogEntry, index: number, keys: string[]): Promise<number> {
  const { sig, ...unsigned } = operation
  if (!isText(sig) || !SIGNATURE.test(sig))
    throw fault('InvalidSignature', index, 'has a signature that is not 64 bytes in plain base64url')
  const [message, signature] = [encode(unsigned), base64url.baseDecode(sig)]
  for (const [rank, key] of keys.entries()) if (!(await signatureFault(key, message, signature))) return rank
  throw fault('InvalidSignature', index, 'has no low-S signature by a rotation key that could make it')
}

async function genesisOf(entry: LogEntry, rotationKeys: string[]): Promise<Link> {
  const name = base32.baseEncode(digestBytes(sha256(encode(entry.operation)))).slice(0, 24)
  if (entry.did !== `did:plc:${name}`) throw fault('WrongAccount', 0, 'does not hash to the DID')
  if (entry.operation.prev !== null) throw fault('Malformed', 0, 'has a "prev"')
  return { entry, rotationKeys, rank: await rankOf(entry, 0, rotationKeys) }
}

/** Adds the operation to the chain, in place of those that it undoes. */
async function extend(chain: Link[], entry: LogEntry, index: number, rotationKeys: string[]): Promise<void> {
  const since = ({ entry: earlier }: Link): number =>
    Date.parse(entry.createdAt) - Date.parse(earlier.createdAt)
  if (since(chain[chain.length - 1]) < 0) throw fault('Malformed', index, 'is older than the one before it')
  const place = chain.findLastIndex((link) => link.entry.cid === entry.operation.prev)
  if (place < 0) throw fault('Malformed', index, 'follows one that is not in the log, or has been nullified')
  if (chain[place].entry.operation.type === 'plc_tombstone')
    throw fault('Malformed', index, 'follows a tombstone')
  const rank = await rankOf(entry, index, chain[place].rotationKeys)
  const undone = chain.splice(place + 1).at(0)
  if (undone && rank >= undone.rank)
    throw fault('InvalidSignature', index, 'undoes another without a rotation key of higher priority')
  if (undone && since(undone) > RECOVERY_WINDOW)
    throw fault('Malformed', index, 'undoes another after more than 72 hours')
  chain.push({ entry, rotationKeys, rank })
}

/** Throws a `FormatError` unless the log is the DID's. It cannot show a false time, nor that the end has been withheld. */
export async function auditLog(did: string, log: LogEntry[]): Promise<void> {
  const chain: Link[] = []
  for (const [index, entry] of log.entries()) {
    if (entry.did !== did) throw fault('WrongAccount', index, `is not that of ${did}`)
    if (cidOfOperation(entry.operation) !== entry.cid)
      throw fault('HashMismatch', index, 'does not hash to its CID')
    const rotationKeys = rotationKeysOf(entry, index)
    if (index === 0) chain.push(await genesisOf(entry, rotationKeys))
    else await extend(chain, entry, index, rotationKeys)
  }
  const standing = new Set(chain.map(({ entry }) => entry))
  const mislabelled = log.findIndex((entry) => entry.nullified === standing.has(entry))
  if (mislabelled >= 0) throw fault('Malformed', mislabelled, 'is wrong about whether it has been nullified')
}

export function endsInTombstone(log: LogEntry[]): boolean {
  return log.at(-1)?.operation.type === 'plc_tombstone'
}

/** The origin of the PDS that the operation names. */
export function pdsOf({ operation }: LogEntry): string | undefined {
  const { type, service, services } = operation
  const pds = isMap(services) && services.atproto_pds
  const endpoint = type === 'create' ? service : isMap(pds) && pds.endpoint
  if (!isText(endpoint)) return undefined
  // The first form of an operation may give a bare host name.
  return URL.parse(/^https?:\/\//.test(endpoint) ? endpoint : `https://${endpoint}`)?.origin
}

export function signingKeyOf({ operation }: Pick<LogEntry, 'operation'>): string | undefined {
  const { type, signingKey, verificationMethods: methods } = operation
  const key = type === 'create' ? signingKey : type === 'plc_operation' && isMap(methods) && methods.atproto
  return isText(key) && isSigningKey(key) ? key : undefined
}

/** Every signing key of an audited log, each once: those that stand from the newest back, and then the nullified. */
export function signersOf(log: LogEntry[]): Signer[] {
  const chain = log.filter(({ nullified }) => !nullified)
  const last = chain.length - (endsInTombstone(log) ? 2 : 1)
  const signers = new Map<string, Signer>()
  const add = (entry: LogEntry, rest: Omit<Signer, 'key'>): void => {
    const key = signingKeyOf(entry)
    if (key !== undefined && !signers.has(key)) signers.set(key, { key, ...rest })
  }
  for (let place = last; place >= 0; place--) {
    const retiredAt = chain.at(place + 1)?.createdAt
    add(chain[place], { standing: place === last ? 'last' : 'retired', retiredAt })
  }
  for (const entry of log) if (entry.nullified) add(entry, { standing: 'nullified' })
  return [...signers.values()]
}

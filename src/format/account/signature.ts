import { compare, concat, Span, spanOf } from '../bytes/buffers.ts'
import { digestBytes, sha256 } from '../bytes/digest.ts'
import { nativeCrypto } from '../bytes/native.ts'
import { quote } from '../bytes/text.ts'
import { FormatError } from '../errors.ts'
import type { Commit } from '../repo/commit.ts'
import { type CurveName, parseDidKey } from './did-key.ts'
import { type K256Addon, k256Addon } from './k256-addon.ts'

interface Curve {
  /** The DER that goes before a compressed point to make a SubjectPublicKeyInfo. */
  spki: Uint8Array
  halfOrder: Uint8Array
}

function hex(text: string): Uint8Array {
  return Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16))
}

const CURVES: Record<CurveName, Curve> = {
  k256: {
    spki: hex('3036301006072a8648ce3d020106052b8104000a032200'),
    halfOrder: hex('7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0'),
  },
  p256: {
    spki: hex('3039301306072a8648ce3d020106082a8648ce3d030107032200'),
    halfOrder: hex('7fffffff800000007fffffffffffffffde737d56d38bcf4279dce5617e3192a8'),
  },
}

const ANOTHER_KEY = 'it was made with another key, or the commit was changed'

type Native = NonNullable<typeof nativeCrypto>

/** Reading a key is the part of a check that cannot go to the background, and active accounts come again and again. */
const MAX_READ_KEYS = 4096
const readKeys = new Map<string, ReturnType<Native['createPublicKey']>>()

/** On Node's thread pool, so that a stream of signatures can use another core. */
function verifyInBackground(
  native: Native,
  didKey: string,
  spki: Buffer,
  message: Uint8Array,
  signature: Uint8Array,
): Promise<boolean> {
  const key = readKeys.get(didKey) ?? native.createPublicKey({ key: spki, format: 'der', type: 'spki' })
  if (!readKeys.delete(didKey) && readKeys.size === MAX_READ_KEYS)
    readKeys.delete(readKeys.keys().next().value ?? '')
  readKeys.set(didKey, key)
  return new Promise((resolve, reject) =>
    native.verify('sha256', message, { key, dsaEncoding: 'ieee-p1363' }, signature, (error, holds) =>
      error ? reject(error) : resolve(holds),
    ),
  )
}

/** Loading the addon takes as long as this many checks without it, and most commands make only one. */
const CHECKS_BEFORE_ADDON = 32
let k256Checks = 0

/** False, and not a failure, for a signature that is out of range, as in OpenSSL. */
function verifyWithAddon(
  addon: K256Addon,
  point: Uint8Array,
  message: Uint8Array,
  signature: Uint8Array,
): boolean {
  try {
    return addon.ecdsaVerify(signature, digestBytes(sha256(message)), point)
  } catch (error) {
    if (!addon.publicKeyVerify(point)) throw error
    return false
  }
}

/** Throws if the key is not a point on its curve. */
async function holds(
  didKey: string,
  { curve, point }: { curve: CurveName; point: Uint8Array },
  message: Uint8Array,
  signature: Uint8Array,
  inBackground: boolean,
): Promise<boolean> {
  if (!nativeCrypto) return (await import('./curves.ts'))[curve].verify(signature, message, point)
  const addon = curve === 'k256' && ++k256Checks > CHECKS_BEFORE_ADDON ? k256Addon() : undefined
  if (addon) return verifyWithAddon(addon, point, message, signature)
  const key = concat([CURVES[curve].spki, point]) as Buffer
  if (inBackground) return verifyInBackground(nativeCrypto, didKey, key, message, signature)
  return nativeCrypto.verify(
    'sha256',
    message,
    { key, format: 'der', type: 'spki', dsaEncoding: 'ieee-p1363' },
    signature,
  )
}

/** Why the signature does not hold, or undefined if it does. */
export async function signatureFault(
  didKey: string,
  message: Uint8Array,
  signature: Uint8Array,
  inBackground = false,
): Promise<string | undefined> {
  const parsed = parseDidKey(didKey)
  if (!parsed) return 'the key is neither k256 nor p256'
  const curve = CURVES[parsed.curve]
  if (signature.length !== 64) return `it has ${signature.length} bytes, not the 64 of the compact form`
  // OpenSSL accepts either of the two values of S that make a signature; atproto only the low one.
  if (compare(new Span().set(signature, 32, 64), spanOf(curve.halfOrder)) > 0)
    return 'it is high-S, and atproto allows only low-S, so the software that signed it is at fault'
  try {
    return (await holds(didKey, parsed, message, signature, inBackground)) ? undefined : ANOTHER_KEY
  } catch {
    return 'the key is not a point on its curve'
  }
}

export async function verifyCommit(commit: Commit, didKey: string): Promise<void> {
  const fault = await signatureFault(didKey, commit.unsigned, commit.signature)
  if (fault === undefined) return
  throw new FormatError(
    'InvalidSignature',
    `the signature on commit ${commit.cid} of ${commit.did} does not hold under ${quote(didKey, 100)}: ${fault}`,
  )
}

/** Whether a signature failed though it is well formed, so that another key might be the right one. */
export function isUnderAnotherKey(error: unknown): boolean {
  return (
    error instanceof FormatError && error.code === 'InvalidSignature' && error.message.endsWith(ANOTHER_KEY)
  )
}

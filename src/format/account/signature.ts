import { base58btc } from 'multiformats/bases/base58'
import { compare, concat, matchesAt, Span, spanOf } from '../bytes/buffers.ts'
import { nativeCrypto } from '../bytes/native.ts'
import { quote } from '../bytes/text.ts'
import { FormatError } from '../errors.ts'
import type { Commit } from '../repo/commit.ts'

interface Curve {
  multicodec: number[]
  /** The DER that goes before a compressed point to make a SubjectPublicKeyInfo. */
  spki: Uint8Array
  halfOrder: Uint8Array
  portable(): Promise<{ verify(signature: Uint8Array, message: Uint8Array, key: Uint8Array): boolean }>
}

function hex(text: string): Uint8Array {
  return Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16))
}

const CURVES: Curve[] = [
  {
    multicodec: [0xe7, 0x01],
    spki: hex('3036301006072a8648ce3d020106052b8104000a032200'),
    halfOrder: hex('7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0'),
    portable: async () => (await import('@noble/curves/secp256k1.js')).secp256k1,
  },
  {
    multicodec: [0x80, 0x24],
    spki: hex('3039301306072a8648ce3d020106082a8648ce3d030107032200'),
    halfOrder: hex('7fffffff800000007fffffffffffffffde737d56d38bcf4279dce5617e3192a8'),
    portable: async () => (await import('@noble/curves/nist.js')).p256,
  },
]

const ANOTHER_KEY = 'it was made with another key, or the commit was changed'
const DID_KEY = /^did:key:(z[1-9A-HJ-NP-Za-km-z]{40,60})$/

function parseDidKey(didKey: string): { curve: Curve; point: Uint8Array } | undefined {
  const multibase = DID_KEY.exec(didKey)?.[1]
  if (!multibase) return undefined
  const bytes = base58btc.decode(multibase)
  const curve = CURVES.find(({ multicodec }) => matchesAt(bytes, 0, multicodec))
  return curve && bytes.length === 35 ? { curve, point: bytes.subarray(2) } : undefined
}

/** Whether the text is a did:key for k256 or p256. */
export function isSigningKey(didKey: string): boolean {
  return parseDidKey(didKey) !== undefined
}

/** Why the signature does not hold, or undefined if it does. */
export async function signatureFault(
  didKey: string,
  message: Uint8Array,
  signature: Uint8Array,
): Promise<string | undefined> {
  const parsed = parseDidKey(didKey)
  if (!parsed) return 'the key is neither k256 nor p256'
  const { curve, point } = parsed
  if (signature.length !== 64) return `it has ${signature.length} bytes, not the 64 of the compact form`
  // OpenSSL accepts either of the two values of S that make a signature; atproto only the low one.
  if (compare(new Span().set(signature, 32, 64), spanOf(curve.halfOrder)) > 0)
    return 'it is high-S, and atproto allows only low-S, so the software that signed it is at fault'
  try {
    const key = concat([curve.spki, point]) as Buffer
    const holds = nativeCrypto
      ? nativeCrypto.verify(
          'sha256',
          message,
          { key, format: 'der', type: 'spki', dsaEncoding: 'ieee-p1363' },
          signature,
        )
      : (await curve.portable()).verify(signature, message, point)
    return holds ? undefined : ANOTHER_KEY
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

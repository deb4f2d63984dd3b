import { base58btc } from 'multiformats/bases/base58'
import { matchesAt } from '../bytes/buffers.ts'
import { memoized } from '../bytes/memo.ts'

export type CurveName = 'k256' | 'p256'

export const MULTICODECS: Record<CurveName, number[]> = { k256: [0xe7, 0x01], p256: [0x80, 0x24] }
const DID_KEY = /^did:key:(z[1-9A-HJ-NP-Za-km-z]{40,60})$/

function parse(didKey: string): { curve: CurveName; point: Uint8Array } | undefined {
  const multibase = DID_KEY.exec(didKey)?.[1]
  if (!multibase) return undefined
  const bytes = base58btc.decode(multibase)
  const curve = (['k256', 'p256'] as const).find((name) => matchesAt(bytes, 0, MULTICODECS[name]))
  return curve && bytes.length === 35 ? { curve, point: bytes.subarray(2) } : undefined
}

/** The point must not be changed. */
export const parseDidKey = memoized(parse, 2048)

/** Whether the text is a did:key for k256 or p256. */
export function isSigningKey(didKey: string): boolean {
  return parseDidKey(didKey) !== undefined
}

// Any DID document can claim any handle. The page shows one only if it also resolves to that DID.
import { isDid } from '../../format/account/parse.ts'
import { identityOf } from './gateway.ts'
import { GATEWAY } from './verifier.ts'

const KEPT_MS = 5 * 60_000

/** The account that was last checked, so that moving about in it costs no look-ups. */
let last: { did: string; handle: string; until: number } | undefined

async function handleOf(did: string): Promise<string | undefined> {
  const { handle } = await identityOf(GATEWAY, did)
  return handle && (await identityOf(GATEWAY, handle)).did === did ? handle : undefined
}

/** What to call an account until `checkedName` has answered. */
export function knownName(account: string): string {
  return last && last.until > Date.now() && [last.did, last.handle].includes(account)
    ? `@${last.handle}`
    : account
}

/** `@handle`, or else the DID. `did` is what the gateway, which checks both ways, has resolved `account` to. */
export async function checkedName(account: string, did: string): Promise<string> {
  if (isDid(account) && knownName(did) !== did) return knownName(did)
  const handle = isDid(account) ? await handleOf(did).catch(() => undefined) : account
  if (handle === undefined) return did
  last = { did, handle, until: Date.now() + KEPT_MS }
  return `@${handle}`
}

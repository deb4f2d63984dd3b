// Tells the consumer each account's verified handle.
import type { Identity } from '../format/account/did-document.ts'
import { unlessAborted } from '../format/bytes/input.ts'
import { encodeText } from '../format/bytes/text.ts'
import { jsonLine } from '../format/repo/record.ts'
import { handleAtPds } from '../net/identity/handles.ts'
import type { Context } from './context.ts'

/** The protocol's word for a handle that does not point back to its account. */
export const INVALID_HANDLE = 'handle.invalid'

/** While the handle's host or name server is down, the last word stands. */
async function verifiedHandle(
  { fetcher }: Context,
  identity: Identity,
  told: string | undefined,
): Promise<string> {
  const { did, handle } = identity
  if (handle === undefined) return INVALID_HANDLE
  const isOwnNetwork = fetcher.config.allowPrivateUpstreams && !fetcher.hasOwnHandles
  try {
    const pointed =
      (isOwnNetwork ? await handleAtPds(identity, fetcher.client) : undefined) ??
      (await fetcher.identities.pointerOf(handle))
    return pointed === did ? handle : INVALID_HANDLE
  } catch {
    return handle === told ? handle : INVALID_HANDLE
  }
}

/**
 * Looks up the handle, unless the consumer has that one and it `mayStand`. Returns the function to call before any of
 * the account's records are posted, and once it has turned out to be active. That posts a line if there is news.
 */
export async function prepareIdentity(
  context: Context,
  identity: Identity,
  mayStand = false,
): Promise<() => void> {
  const { folder, courier, tellsIdentities } = context
  if (!tellsIdentities) return () => undefined
  const { ledger, outbox } = folder
  const { did } = identity
  const told = ledger.toldHandle(did)
  const handle = mayStand && told === identity.handle ? told : undefined
  const verified = handle ?? (await unlessAborted(verifiedHandle(context, identity, told), context.signal))
  let isNews = verified !== told || ledger.owesHandle(did)
  return () => {
    if (!isNews) return
    isNews = false
    const parcel = outbox.begin(did, 'identity')
    parcel.add(encodeText(jsonLine({ action: 'identity', did, handle: verified })))
    parcel.post()
    ledger.setToldHandle(did, verified)
    courier.deliverSoon()
  }
}

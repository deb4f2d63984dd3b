// Tells the consumer each account's verified handle.
import type { Identity } from '../../format/account/did-document.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { encodeText } from '../../format/bytes/text.ts'
import { jsonLine } from '../../format/repo/record.ts'
import { handleAtPds } from '../../net/identity/handles.ts'
import type { KeeperParts } from './parts.ts'

/** The protocol's word for a handle that does not point back to its account. */
export const INVALID_HANDLE = 'handle.invalid'

/** While the handle's host or name server is down, the last word stands. */
async function verifiedHandle(
  { fetcher }: KeeperParts,
  identity: Identity,
  told: string | null,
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
 * Verifies the handle, unless the consumer has that one and it is not in doubt. Returns the function to call before
 * any of the account's records are posted, and once it has turned out to be active. That posts a line if there is news.
 */
export async function prepareHandle(
  parts: KeeperParts,
  identity: Identity,
  isInDoubt: boolean,
): Promise<() => void> {
  const { folder, courier, tellsHandles, signal } = parts
  if (!tellsHandles) return () => undefined
  const { did } = identity
  const told = folder.told.of(did)
  const known = !isInDoubt && told.handle === identity.handle ? told.handle : undefined
  const handle = known ?? (await unlessAborted(verifiedHandle(parts, identity, told.handle), signal))
  let isNews = handle !== told.handle || told.owesHandle === 1
  return () => {
    if (!isNews) return
    isNews = false
    const parcel = folder.outbox.begin(did, 'identity')
    parcel.add(encodeText(jsonLine({ action: 'identity', did, handle })))
    parcel.post()
    folder.told.set(did, { handle, owesHandle: 0 })
    courier.deliverSoon()
  }
}

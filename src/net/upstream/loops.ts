// A gateway names itself in CDN-Loop (RFC 8586) on each call, after those that the request has passed through.
import { AsyncLocalStorage } from 'node:async_hooks'
import { randomBytes } from 'node:crypto'
import { GatewayError } from '../../runtime/errors.ts'

const MAX_GATEWAYS = 8
const MIRROR_MARK = '; role=mirror'
const passed = new AsyncLocalStorage<{ gateways: string[]; asMirror: boolean }>()

export function newGatewayName(): string {
  return `star-lite-${randomBytes(8).toString('hex')}`
}

export function loopDetected(): GatewayError {
  return new GatewayError('LoopDetected', 'this request has come back to a gateway that is waiting for it')
}

/** Handles a request so that the calls made for it name the gateways in its header. Throws if `self` is among them. */
export function withinChain(header: string | undefined, self: string, handle: () => void): void {
  const gateways = header?.match(/star-lite-[0-9a-f]{16}/g)
  if (!header || !gateways) return handle()
  if (gateways.length >= MAX_GATEWAYS || (gateways as string[]).includes(self)) throw loopDetected()
  passed.run({ gateways, asMirror: header.includes(MIRROR_MARK) }, handle)
}

/** Whether the request in hand is another gateway's, whose mirror this is. */
export function isAskedAsMirror(): boolean {
  return passed.getStore()?.asMirror ?? false
}

export function chainHeader(self: string, toMirror = false): string {
  return [...(passed.getStore()?.gateways ?? []), self].join(', ') + (toMirror ? MIRROR_MARK : '')
}

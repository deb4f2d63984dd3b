import type { LookupAddress } from 'node:dns'
import { once } from 'node:events'
import { isIP, type LookupFunction } from 'node:net'
import ipaddr from 'ipaddr.js'
import { timeout } from '../../runtime/clock.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { addressesOf } from './names.ts'

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3')
/** A NAT64 router passes these on to the IPv4 address in their last 32 bits. */
const NAT64 = ipaddr.parseCIDR('64:ff9b::/96')
/** Behind a proxy there may be no name server at all. */
const PROXIED_LOOKUP_TIME = 1000

export function isPublicAddress(address: string): boolean {
  if (!ipaddr.isValid(address)) return false
  const parsed = ipaddr.process(address)
  if (parsed.kind() === 'ipv6' && parsed.match(NAT64))
    return isPublicAddress(parsed.toByteArray().slice(12).join('.'))
  return parsed.range() === 'unicast' && (parsed.kind() === 'ipv4' || parsed.match(GLOBAL_IPV6))
}

function forbidden(reason: string): GatewayError {
  return new GatewayError('ForbiddenUpstream', `${reason}, and --allow-private-upstreams is off`)
}

/** The part of the guard that needs no look-up. A literal address never reaches `guardedLookup`. */
export function guardUrl(url: URL): void {
  if (url.protocol !== 'https:') throw forbidden(`${url.origin} is not HTTPS`)
  const host = url.hostname.replace(/^\[|\]$/g, '')
  if (isIP(host) !== 0 && !isPublicAddress(host)) throw forbidden(`${url.host} is not a public address`)
}

function requirePublic(hostname: string, addresses: LookupAddress[]): LookupAddress[] {
  if (addresses.every(({ address }) => isPublicAddress(address))) return addresses
  throw forbidden(`${hostname} does not resolve to a public address`)
}

/** A proxy resolves the name for itself, so all that can be judged here is what the name means to this machine. */
export async function guardProxiedName(hostname: string): Promise<void> {
  const addresses = addressesOf(hostname.replace(/^\[|\]$/g, ''), false).catch(() => [])
  requirePublic(
    hostname,
    await Promise.race([addresses, once(timeout(PROXIED_LOOKUP_TIME), 'abort').then(() => [])]),
  )
}

function lookupWith(find: (hostname: string) => Promise<LookupAddress[]>): LookupFunction {
  return (hostname, options, callback) => {
    find(hostname).then(
      (addresses) =>
        options.all ? callback(null, addresses) : callback(null, addresses[0].address, addresses[0].family),
      (error: Error) => callback(error, ''),
    )
  }
}

export const openLookup = lookupWith((hostname) => addressesOf(hostname, true))

/** Checks the very addresses that the socket will connect to, so a name cannot change its answer in between. */
export const guardedLookup = lookupWith(async (hostname) =>
  requirePublic(hostname, await addressesOf(hostname, false)),
)

import dns from 'node:dns'
import { isIP, type LookupFunction } from 'node:net'
import ipaddr from 'ipaddr.js'
import { GatewayError } from '../errors.ts'

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3')

export function isPublicAddress(address: string): boolean {
  if (!ipaddr.isValid(address)) return false
  const parsed = ipaddr.process(address)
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

/** Checks the very addresses that the socket will connect to, so a name cannot change its answer in between. */
export const guardedLookup: LookupFunction = (hostname, options, callback) => {
  dns.lookup(hostname, { ...options, all: true }, (error, addresses) => {
    if (error) callback(error, '')
    else if (!addresses.every(({ address }) => isPublicAddress(address))) {
      callback(forbidden(`${hostname} does not resolve to a public address`), '')
    } else if (options.all) callback(null, addresses)
    else callback(null, addresses[0].address, addresses[0].family)
  })
}

// Who may use Tap's routes.
import { hash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import ipaddr from 'ipaddr.js'

export interface Refusal {
  status: number
  headers?: Record<string, string>
  body: { error?: string; message: string }
}

export function isLoopback(host: string): boolean {
  const address = host.replace(/^\[(.*)\]$/, '$1')
  return (
    host.toLowerCase() === 'localhost' ||
    (ipaddr.isValid(address) && ipaddr.process(address).range() === 'loopback')
  )
}

export function basicAuthorization(user: string, password: string): string {
  return `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`
}

function hasPassword({ authorization = '' }: IncomingHttpHeaders, password: string): boolean {
  const given = Buffer.from(/^basic +(\S+)$/i.exec(authorization)?.[1] ?? '', 'base64')
  return timingSafeEqual(hash('sha256', given, 'buffer'), hash('sha256', `admin:${password}`, 'buffer'))
}

/** Checks `Host` too, since DNS rebinding lets a page reach loopback under its own name. */
function isFromAnotherSite({
  host = 'localhost',
  origin,
  'sec-fetch-site': site = 'none',
}: IncomingHttpHeaders): boolean {
  const own = URL.parse(`http://${host}`)
  if (!own || !isLoopback(own.hostname)) return true
  return (origin !== undefined && origin !== own.origin) || (site !== 'none' && site !== 'same-origin')
}

/** Undefined if the request may go ahead. */
export function refusalOf(headers: IncomingHttpHeaders, password: string | undefined): Refusal | undefined {
  if (password === undefined) {
    const message =
      'with no password, requests are taken only for a loopback host, and not from web pages of another origin: set STAR_LITE_TAP_PASSWORD'
    return isFromAnotherSite(headers) ? { status: 403, body: { error: 'Forbidden', message } } : undefined
  }
  if (hasPassword(headers, password)) return undefined
  return {
    status: 401,
    headers: { 'www-authenticate': 'Basic realm="admin", charset="UTF-8"' },
    body: { error: 'Unauthorized', message: 'HTTP Basic is needed, with the user "admin" and the password' },
  }
}

import { isIP } from 'node:net'
import { homedir } from 'node:os'
import { isValidNsid } from '@atproto/syntax'
import { isSigningKey } from '../../format/account/did-key.ts'
import { isDid, parseAccount } from '../../format/account/parse.ts'
import { formatSize } from '../../format/bytes/text.ts'
import { parseFormat } from '../../format/codecs/formats.ts'
import { normalizeCollections } from '../../format/repo/selection.ts'

/** Throws a RangeError that says what it expected, or an ArgumentError that is a whole message. */
export type Parser<T> = (text: string) => T

function expected(what: string): never {
  throw new RangeError(what)
}

function withUnit(text: string, units: Record<string, number>): number {
  const [, number, unit] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.toLowerCase()) ?? []
  return Object.hasOwn(units, unit) ? Math.round(Number(number) * units[unit]) : NaN
}

const SIZE_UNITS: Record<string, number> = { '': 1, b: 1 }
for (const [index, letter] of [...'kmgt'].entries()) {
  SIZE_UNITS[letter] = SIZE_UNITS[`${letter}ib`] = 1024 ** (index + 1)
  SIZE_UNITS[`${letter}b`] = 1000 ** (index + 1)
}

const TIME_UNITS = { '': 1000, ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 }

/** In bytes. */
export function size(least: number, most = Number.MAX_SAFE_INTEGER): Parser<number> {
  const range =
    most < Number.MAX_SAFE_INTEGER
      ? `, from ${least} to ${most} bytes`
      : least > 1
        ? `, and at least ${formatSize(least)}`
        : ''
  return (text) => {
    const bytes = withUnit(text, SIZE_UNITS)
    return bytes >= least && bytes <= most ? bytes : expected(`a size such as 512MiB${range}`)
  }
}

/** In milliseconds. */
export const duration: Parser<number> = (text) => {
  const ms = withUnit(text, TIME_UNITS)
  return ms >= 0 ? ms : expected('a time such as 10s, 500ms, 5min or 24h')
}

const RETENTION_UNITS = { ...TIME_UNITS, '': NaN, m: NaN, w: 7 * TIME_UNITS.d, y: 366 * TIME_UNITS.d }

/** How long files are kept, in milliseconds. "90" and "6m" are refused, as they may be meant as days and months. */
export const retention: Parser<number> = (text) => {
  const time = /^forever$/i.test(text) ? Infinity : text === '0' ? 0 : withUnit(text, RETENTION_UNITS)
  return time >= 0 ? time : expected('a time with its unit, such as 12h, 90d, 26w or 2y, or 0, or forever')
}

/** A duration that a timer can hold. */
export const timeout: Parser<number> = (text) => {
  const ms = duration(text)
  return ms > 0 && ms <= 24 * TIME_UNITS.d ? ms : expected('a time from 1ms to 24d')
}

export function integer(least: number, most: number): Parser<number> {
  return (text) => {
    const value = /^\d+$/.test(text) ? Number(text) : NaN
    return value >= least && value <= most ? value : expected(`a whole number from ${least} to ${most}`)
  }
}

export function oneOf<const T extends string>(choices: readonly T[]): Parser<T> {
  return (text) =>
    choices.find((choice) => choice === text.toLowerCase()) ?? expected(`one of ${choices.join(', ')}`)
}

export function url(...schemes: string[]): Parser<string> {
  return (text) => {
    const parsed = URL.parse(text)
    return parsed?.hostname && schemes.includes(parsed.protocol.slice(0, -1))
      ? text
      : expected(`a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`)
  }
}

/** A WebSocket's URL as that of the HTTP request that opens it. Any other is left as it is. */
export function asHttpUrl(address: string): string {
  return address.replace(/^ws(?=s?:)/i, 'http')
}

/** The base of a relay's HTTP calls. Relays are often named by their firehose's URL. */
export const relayUrl: Parser<string> = (value) =>
  asHttpUrl(url('https', 'http', 'wss', 'ws')(value)).replace(
    /\/xrpc\/com\.atproto\.sync\.subscribeRepos\/?$/,
    '',
  )

/** The base of a Jetstream's routes. It is often named by its stream's URL, whose filters give way to the run's own. */
export const jetstreamUrl: Parser<string> = (value) =>
  asHttpUrl(url('https', 'http', 'wss', 'ws')(value)).replace(/(\/subscribe)?\/?([?#].*)?$/, '')

export const text: Parser<string> = (value) => value || expected('a value')

/** No shell has expanded a variable that comes from a file, nor a flag written with `=`. */
export const path: Parser<string> = (value) =>
  text(value).replace(/^(~|\$HOME|\$\{HOME\})(?=$|[/\\])/, homedir)

export const headerText: Parser<string> = (value) =>
  /^[\x20-\x7e]{1,200}$/.test(value) ? value : expected('up to 200 printable ASCII characters')

const ON = /^(1|true|yes|on)$/i
const OFF = /^(0|false|no|off)$/i

export const boolean: Parser<boolean> = (value) =>
  ON.test(value) || (OFF.test(value) ? false : expected('true, yes, on or 1, or false, no, off or 0'))

/** A number of hops, or the addresses and ranges of the proxies. */
export const proxies: Parser<number | string[]> = (value) => {
  if (/^\d{1,2}$/.test(value)) return Number(value)
  if (ON.test(value) || OFF.test(value)) return Number(boolean(value))
  const list = value.split(',').map((item) => item.trim())
  return list.every((item) => isIP(item.replace(/\/\d{1,3}$/, '')) !== 0)
    ? list
    : expected('true, a number of proxies, or a list of their addresses such as 10.0.0.0/8')
}

/** An empty value gives none, and so sets aside one from the environment. */
export function orNone<T>(parse: Parser<T>): Parser<T | undefined> {
  return (value) => (value === '' ? undefined : parse(value))
}

/** Checks the value, and keeps its text. */
export function asTyped(parse: Parser<unknown>): Parser<string> {
  return (value) => {
    parse(value)
    return value
  }
}

export const format: Parser<string> = asTyped(parseFormat)

/** An NSID, or a prefix such as `app.bsky.graph.*`. */
export const collection: Parser<string> = asTyped(normalizeCollections)

export const nsid: Parser<string> = (value) =>
  isValidNsid(value) ? value : expected('one whole collection, such as app.bsky.feed.post')

/** A DID or a handle, from any of the ways in which people write one. */
export const account: Parser<string> = parseAccount

export const did: Parser<string> = (value) => {
  const name = parseAccount(value)
  return isDid(name) ? name : expected('a DID')
}

export const signingKey: Parser<string> = (value) =>
  isSigningKey(value) ? value : expected('a k256 or p256 did:key')

export const shard: Parser<{ index: number; count: number }> = (value) => {
  const [, index, count] = (/^(\d{1,9})\/(\d{1,9})$/.exec(value) ?? []).map(Number)
  return index < count ? { index, count } : expected('K/N, with K from 0 to N-1, such as 0/3, 1/3 or 2/3')
}

/** On loopback, if no host is given. */
export const listenAddress: Parser<{ host: string; port: number }> = (value) => {
  const [, bracketed, name, port] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(value) ?? []
  return Number(port) <= 65535
    ? { host: bracketed || name || '127.0.0.1', port: Number(port) }
    : expected('PORT or HOST:PORT, such as 2480 or 0.0.0.0:2480')
}

export const webhookUrl: Parser<URL> = (value) => {
  const parsed = new URL(url('http', 'https')(value))
  return parsed.username === '' && parsed.password === ''
    ? parsed
    : expected('a URL with no password (set STAR_LITE_TAP_PASSWORD, which is sent for the user "admin")')
}

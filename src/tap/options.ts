import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { basicAuthorization, isLoopback } from './access.ts'

export interface TapOptions {
  /** Serves Tap's protocol on this `[HOST:]PORT`, on loopback if no host is given. It implies `follow`. */
  tap?: string | number
  /** Posts Tap's events to this URL. It implies `follow`. */
  webhook?: string
  /** Needed by every route and sent to the webhook, as HTTP Basic for `admin`. The default is `STAR_LITE_TAP_PASSWORD`. */
  tapPassword?: string
}

export interface TapSettings {
  address: { host: string; port: number } | undefined
  webhook: { url: URL; authorization: string | undefined } | undefined
  password: string | undefined
}

function addressOf(given: string | number, password: string | undefined): TapSettings['address'] {
  const [, bracketed, name, port] =
    /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(String(given)) ?? []
  if (!(Number(port) <= 65535))
    throw new ArgumentError(
      `--tap takes PORT or HOST:PORT, such as 2480 or 0.0.0.0:2480, and not ${quote(String(given), 100)}`,
    )
  const host = bracketed || name || '127.0.0.1'
  if (password === undefined && !isLoopback(host)) {
    throw new ArgumentError(
      `anyone who can reach ${host} could take the events and remove accounts: set STAR_LITE_TAP_PASSWORD, or leave out the host`,
    )
  }
  return { host, port: Number(port) }
}

function webhookOf(given: string, password: string | undefined): TapSettings['webhook'] {
  const url = URL.parse(given)
  if (!url || !/^https?:$/.test(url.protocol))
    throw new ArgumentError(
      `the webhook must be an http:// or https:// URL, not ${quote(String(given), 100)}`,
    )
  if (url.username !== '' || url.password !== '')
    throw new ArgumentError(
      'the webhook\'s URL takes no password: set STAR_LITE_TAP_PASSWORD, which is sent for the user "admin"',
    )
  return { url, authorization: password === undefined ? undefined : basicAuthorization('admin', password) }
}

export function settingsOf({ tap, webhook, tapPassword }: TapOptions): TapSettings {
  const password = tapPassword || undefined
  return {
    address: tap === undefined ? undefined : addressOf(tap, password),
    webhook: webhook === undefined ? undefined : webhookOf(webhook, password),
    password,
  }
}

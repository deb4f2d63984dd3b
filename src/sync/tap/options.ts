import type { Options } from '../../runtime/config/options.ts'
import { ArgumentError } from '../../format/errors.ts'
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

export type GivenTapOptions = Pick<Options, keyof TapOptions>

export function settingsOf({
  tap: address,
  webhook: url,
  tapPassword: password,
}: GivenTapOptions): TapSettings {
  if (address && password === undefined && !isLoopback(address.host)) {
    throw new ArgumentError(
      `anyone who can reach ${address.host} could take the events and remove accounts: set STAR_LITE_TAP_PASSWORD, or leave out the host`,
    )
  }
  const authorization = password === undefined ? undefined : basicAuthorization('admin', password)
  return { address, webhook: url && { url, authorization }, password }
}

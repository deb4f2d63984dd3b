import { HandleResolver } from '@atproto/identity'
import { isValidTld } from '@atproto/syntax'
import { GatewayError, hasCode } from '../errors.ts'
import { messageOf } from '../format/errors.ts'
import { isNoSuchName, textRecordsOf } from '../upstream/names.ts'
import type { Fetch } from './lookup-fetch.ts'

/** The DID that a handle points to, or undefined if it points to none. */
export type ResolveHandle = (handle: string) => Promise<string | undefined>

/** The library gives undefined for a failure and for a "no" alike. This notes failures, to tell an outage apart. */
class Lookup extends HandleResolver {
  failure: string | undefined

  constructor(fetch: Fetch) {
    super({
      fetch: (url, init) =>
        fetch(url as URL, init).catch((error: Error) => {
          const failed = hasCode(error, 'UpstreamFailure')
            ? error.passing
            : !hasCode(error, 'ForbiddenUpstream')
          if (failed && !isNoSuchName(error.cause)) this.failure ??= error.message
          throw error
        }),
    })
  }

  override async resolveDns(handle: string): Promise<string | undefined> {
    try {
      return this.parseDnsResult(await textRecordsOf(`_atproto.${handle}`))
    } catch (error) {
      if (!isNoSuchName(error)) this.failure = messageOf(error)
      return undefined
    }
  }
}

export function handleResolver(fetch: Fetch): ResolveHandle {
  return async (handle) => {
    if (!isValidTld(handle)) return undefined
    const lookup = new Lookup(fetch)
    const did = await lookup.resolve(handle)
    if (did !== undefined || lookup.failure === undefined) return did
    throw new GatewayError(
      'UpstreamFailure',
      `the handle ${handle} could not be looked up: ${lookup.failure}`,
    )
  }
}

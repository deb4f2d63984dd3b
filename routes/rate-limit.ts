import type { FastifyReply, FastifyRequest } from 'fastify'
import ipaddr from 'ipaddr.js'
import { GatewayError } from '../src/runtime/errors.ts'
import type { SharedState } from '../src/net/state/local.ts'

const WINDOW_SECONDS = 300

/** An IPv6 client has a whole /64 to choose addresses from. */
export function clientOf(address: string | undefined = ''): string {
  if (!address.includes(':') || !ipaddr.isValid(address)) return address.slice(0, 45)
  const parsed = ipaddr.process(address)
  return 'parts' in parsed
    ? `${parsed.parts
        .slice(0, 4)
        .map((part) => part.toString(16))
        .join(':')}::/64`
    : parsed.toString()
}

/** Not @fastify/rate-limit: atproto clients read `RateLimit-Reset` as epoch seconds, and it sends a count-down. */
export async function limitRate(
  state: SharedState,
  limit: number,
  request: FastifyRequest,
  reply: FastifyReply,
): Promise<void> {
  const client = clientOf(request.ip)
  const { count, resetAt } = await state.count(client, WINDOW_SECONDS * 1000)
  reply.headers({
    'ratelimit-limit': limit,
    'ratelimit-remaining': Math.max(limit - count, 0),
    'ratelimit-reset': Math.ceil(resetAt / 1000),
    'ratelimit-policy': `${limit};w=${WINDOW_SECONDS}`,
  })
  if (count <= limit) return
  throw new GatewayError(
    'RateLimitExceeded',
    `${client} is over this gateway's limit of ${limit} requests in 5 minutes`,
    {
      retryAt: resetAt,
    },
  )
}

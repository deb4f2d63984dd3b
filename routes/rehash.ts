import type { FastifyReply } from 'fastify'

/**
 * The fleet's nginx says which DID it hashed a request on. It cannot resolve a handle or decode every spelling, so
 * where it was wrong this hands the request back with the right DID, and returns true.
 */
export function askToRehash(reply: FastifyReply, did: string): boolean {
  const hashedOn = reply.request.headers['x-star-lite-hashed-on']
  if (hashedOn === undefined || hashedOn === `did=${did}`) return false
  void reply.code(421).headers({ 'x-accel-redirect': '@home', 'x-star-lite-did': did }).send()
  return true
}

// The system's own resolver. Each look-up holds a thread of Node's pool until it ends, and cannot be cancelled.
import dns from 'node:dns/promises'
import { systemClock, timeout } from '../../runtime/clock.ts'
import { Coalescer } from '../../runtime/concurrency/coalescer.ts'
import { Semaphore } from '../../runtime/concurrency/semaphore.ts'
import { codeOf } from '../../runtime/errors.ts'

/** Node runs half of its pool's worth at a time. The rest wait here, where they can give up. */
const semaphore = new Semaphore(Math.ceil((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2))
const MAX_WAIT = 8000
/** The resolver reports a silent name server and a missing network alike, but the second at once. */
const LEAST_TIME_OUT = 1000
const running = new Coalescer<string[]>()

async function lookUp(host: string): Promise<string[]> {
  const timedOut = (cause: unknown): never => {
    throw Object.assign(new Error(`${host} could not be looked up in time`, { cause }), { code: 'ETIMEOUT' })
  }
  await semaphore.acquire(timeout(MAX_WAIT)).catch(timedOut)
  const start = systemClock.now()
  try {
    return (await dns.lookup(host, { all: true })).map(({ address }) => address)
  } catch (error) {
    if (codeOf(error) === 'EAI_AGAIN' && systemClock.now() - start >= LEAST_TIME_OUT) timedOut(error)
    throw error
  } finally {
    semaphore.release()
  }
}

/** Look-ups of one name are shared, so that a dead name takes one thread however often it is asked for. */
export function inSystemResolver(host: string): Promise<string[]> {
  return running.run(host, () => lookUp(host))
}

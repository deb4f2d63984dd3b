import { setTimeout } from 'node:timers/promises'
import { GatewayError } from '../errors.ts'

export function pauseBeforeRetry(): Promise<undefined> {
  return setTimeout(50 + Math.random() * 100, undefined)
}

/** Tries once more, if the fault is of a passing kind and `mayRetry` agrees. */
export async function retryOnce<T>(attempt: () => Promise<T>, mayRetry = (): boolean => true): Promise<T> {
  try {
    return await attempt()
  } catch (error) {
    if (!(error instanceof GatewayError && error.passing && mayRetry())) throw error
    await pauseBeforeRetry()
    return attempt()
  }
}

const LONGEST_PAUSE = 30_000
const MAX_WAITING_TIME = 60_000
const MAX_PAUSES = 10

/** Waits out the short pauses that a host asks for. A long one, or one too many, is the caller's to deal with. */
export async function waitingOutPauses<T>(attempt: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  const deadline = Date.now() + MAX_WAITING_TIME
  for (let pauses = 0; ; pauses++) {
    try {
      return await attempt()
    } catch (error) {
      signal?.throwIfAborted()
      const retryAt = (error instanceof GatewayError && error.retryAt) || Infinity
      if (pauses === MAX_PAUSES || retryAt > Math.min(Date.now() + LONGEST_PAUSE, deadline)) throw error
      const pause = Math.max(retryAt - Date.now(), 0) + 10 + Math.random() * 100
      await setTimeout(pause, 0, { signal }).catch(() => signal?.throwIfAborted())
    }
  }
}

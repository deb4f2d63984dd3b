import { setTimeout } from 'node:timers/promises'
import { GatewayError } from '../errors.ts'

/** Tries once more, after a short random wait, if the fault is of a passing kind and `mayRetry` agrees. */
export async function retryOnce<T>(attempt: () => Promise<T>, mayRetry = (): boolean => true): Promise<T> {
  try {
    return await attempt()
  } catch (error) {
    if (!(error instanceof GatewayError && error.passing && mayRetry())) throw error
    await setTimeout(50 + Math.random() * 100)
    return attempt()
  }
}

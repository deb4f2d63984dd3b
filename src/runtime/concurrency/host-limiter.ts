import { systemClock } from '../clock.ts'
import { Scheduler } from './scheduler.ts'

export type Release = () => void

/** A semaphore for each host. It is the scheduler with no shared limit, so no host's calls wait for another's. */
export class HostLimiter extends Scheduler<(release: Release) => void> {
  constructor(widthOf: (host: string) => number) {
    super({ places: Infinity, clock: systemClock, widthOf, run: (grant) => new Promise(grant) })
  }

  /** Resolves once the host has room for one more call. Rejects if the signal aborts first. */
  acquire(host: string, signal: AbortSignal, isUrgent = false): Promise<Release> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      const abort = (): void => {
        this.remove(host, grant)
        reject(signal.reason as Error)
      }
      const grant = (release: Release): void => {
        signal.removeEventListener('abort', abort)
        resolve(release)
      }
      signal.addEventListener('abort', abort, { once: true })
      this.add(host, grant, isUrgent)
    })
  }
}

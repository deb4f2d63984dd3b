import { onAbort } from '../../format/bytes/input.ts'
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
      let isGranted = false
      let stopListening = (): void => undefined
      const grant = (release: Release): void => {
        isGranted = true
        stopListening()
        resolve(release)
      }
      this.add(host, grant, isUrgent)
      if (isGranted) return
      stopListening = onAbort(signal, (reason) => {
        this.remove(host, grant)
        reject(reason)
      })
    })
  }
}

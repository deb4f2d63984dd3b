import { afterAll, beforeAll, vi } from 'vitest'
import { Patience } from '../../src/net/upstream/patience.ts'

/**
 * For a file whose hosts fail for good, and whose subject is what follows: a failed call is tried as often as ever, but
 * at once. A pause that a host has asked for is still waited out.
 */
export function useQuickRetries() {
  const { failed } = Patience.prototype
  let spy
  beforeAll(() => {
    spy = vi.spyOn(Patience.prototype, 'failed').mockImplementation(function (attempt, error) {
      const retry = failed.call(this, attempt, error)
      return retry?.isPause === false ? { ...retry, at: attempt.startedAt } : retry
    })
  })
  afterAll(() => spy.mockRestore())
}

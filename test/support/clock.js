import { setImmediate } from 'node:timers/promises'
import { onTestFinished } from 'vitest'
import { systemClock } from '../../src/runtime/clock.ts'

let skipped = 0
const [dateNow, performanceNow] = [Date.now, performance.now.bind(performance)]
const realAfter = systemClock.after.bind(systemClock)

/** Has the product's clock note its timers, and gives a function that brings them all forward. */
function watchTimers() {
  const timers = new Set()
  systemClock.after = (delay, callback) => {
    const timer = { due: performanceNow() + delay }
    timer.start = () =>
      (timer.cancel = realAfter(timer.due - performanceNow(), () => (timers.delete(timer), callback())))
    timers.add(timer)
    timer.start()
    return () => (timers.delete(timer), timer.cancel())
  }
  return (ms) => {
    for (const timer of timers) {
      timer.cancel()
      timer.due -= ms
      timer.start()
    }
  }
}

/**
 * Lets a test move this thread's clocks forward. With `skip` they jump, and timers keep to real time. With `pass` the
 * timers of the product's clock come that much sooner too. Sockets, and the time-outs on them, always keep to real time.
 */
export function useFastClock() {
  Date.now = () => dateNow() + skipped
  performance.now = () => performanceNow() + skipped
  const advanceTimers = watchTimers()
  onTestFinished(() => {
    skipped = 0
    Date.now = dateNow
    delete performance.now
    delete systemClock.after
  })
  return {
    skip: (ms) => void (skipped += ms),
    /** Resolves once the timers that have fallen due have run, and the sockets have been read. */
    async pass(ms) {
      skipped += ms
      advanceTimers(ms)
      await new Promise((resolve) => realAfter(0, resolve))
      await setImmediate()
    },
  }
}

import { onTestFinished } from 'vitest'

let skipped = 0
const [dateNow, performanceNow] = [Date.now, performance.now.bind(performance)]

/** Lets a test move this thread's clocks forward. Timers and sockets keep to real time. */
export function useFastClock() {
  Date.now = () => dateNow() + skipped
  performance.now = () => performanceNow() + skipped
  onTestFinished(() => {
    skipped = 0
    Date.now = dateNow
    delete performance.now
  })
  return { skip: (ms) => void (skipped += ms) }
}

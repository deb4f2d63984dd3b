import { expect, test } from 'vitest'
import { Echoes } from '../../src/engine/feeds/echoes.ts'
import { Tasks } from '../../src/runtime/concurrency/tasks.ts'
import { VirtualClock } from '../support/virtual-clock.js'

function setUp() {
  const [clock, notes, seconds] = [new VirtualClock(() => 0.5), new Map(), []]
  const start = () => {
    const stop = new AbortController()
    const echoes = new Echoes(notes, new Tasks(clock, stop.signal, () => {}), () =>
      seconds.push(Math.round(clock.elapsed / 1000)),
    )
    return { echoes, stop }
  }
  return { clock, notes, seconds, start }
}

test('a later hint gets repeats of its own', async () => {
  const { clock, seconds, start } = setUp()
  const { echoes } = start()
  echoes.hear('a')
  await clock.run(70_000)
  echoes.hear('a')
  await clock.run(300_000)
  expect(seconds).toEqual([2, 12, 72, 82, 142])
})

test('the next run takes a hint once more, and then drops it', async () => {
  const { clock, notes, seconds, start } = setUp()
  const { echoes, stop } = start()
  echoes.hear('a')
  await clock.run(5000)
  stop.abort()
  await clock.run(95_000)
  start()
  await clock.run(300_000)
  expect([seconds, notes.get('echoes')]).toEqual([[2, 100], undefined])
})

import { describe, expect, it } from 'vitest'
import { sleep } from '../../src/runtime/clock.ts'
import { Scheduler } from '../../src/runtime/concurrency/scheduler.ts'
import { VirtualClock } from '../support/virtual-clock.js'

/** A job waits `latency` for its host, and then works for `work`. */
function schedule({ places = 4, width = 4, ...options } = {}) {
  const clock = new VirtualClock()
  const start = clock.now()
  const seen = { ended: [], working: 0, mostWorking: 0, widthCalls: 0 }
  const scheduler = new Scheduler({
    places,
    clock,
    widthOf: () => (seen.widthCalls++, width),
    async run({ name, latency = 1, work = 1 }, slot) {
      await sleep(latency, undefined, clock)
      await slot.work()
      seen.mostWorking = Math.max(seen.mostWorking, ++seen.working)
      await sleep(work, undefined, clock)
      seen.working--
      seen.ended.push({ name, at: clock.now() - start })
    },
    ...options,
  })
  return { clock, scheduler, seen, endOf: (name) => seen.ended.findLast((job) => job.name === name)?.at }
}

describe('the scheduler', () => {
  it('serves healthy hosts while a third of the hosts never answer', async () => {
    const { clock, scheduler, endOf } = schedule({ places: 32, width: 32 })
    for (let round = 0; round < 10; round++)
      for (let host = 0; host < 120; host++)
        scheduler.add(`host${host}`, host % 3 ? { name: 'healthy' } : { name: 'dead', latency: 30_000 })
    await clock.run(10_000)
    expect(scheduler.waiting + scheduler.running).toBe(400)
    expect(endOf('healthy')).toBeLessThan(2000)
  })

  it('lets no more jobs work than there are places, even when stalled ones come back together', async () => {
    const { clock, scheduler, seen } = schedule()
    for (let host = 0; host < 20; host++) scheduler.add(`host${host}`, { latency: 2000, work: 1000 })
    await clock.run(20_000)
    expect(seen.ended).toHaveLength(20)
    expect(seen.mostWorking).toBe(4)
  })

  it('gives a free place to the host that has the fewest running', async () => {
    const { clock, scheduler, endOf } = schedule()
    for (let job = 0; job < 100; job++) scheduler.add('large', { work: 100 })
    scheduler.add('small', { name: 'small' })
    await clock.run(200)
    expect(endOf('small')).toBe(103)
  })

  it('starts an urgent job first, and none during a pause', async () => {
    const { clock, scheduler, seen } = schedule({ width: 1 })
    scheduler.pause('host', clock.now() + 5000)
    scheduler.add('host', { name: 'plain' })
    scheduler.add('host', { name: 'urgent' }, true)
    expect(scheduler.pausedHosts).toEqual(['host'])
    await clock.run(6000)
    expect(seen.ended).toEqual([
      { name: 'urgent', at: 5002 },
      { name: 'plain', at: 5004 },
    ])
  })

  it('takes back jobs that wait, and starts more once it is told of a new width', async () => {
    let width = 1
    const { clock, scheduler, seen } = schedule({ widthOf: () => width })
    const jobs = ['running', 'plain', 'urgent', 'kept'].map((name) => ({ name, work: 100 }))
    for (const job of jobs) scheduler.add('host', job, job.name === 'urgent')
    for (const job of jobs.slice(0, 3)) scheduler.remove('host', job)
    expect([scheduler.waiting, scheduler.countsOf('host')]).toEqual([1, { waiting: 1, running: 1 }])
    width = 2
    scheduler.widthChanged('host')
    await clock.run(1000)
    expect(seen.ended).toEqual(['running', 'kept'].map((name) => ({ name, at: 101 })))
  })

  it('starts nothing while it is held back, and goes on with no event', async () => {
    let isHeldBack = true
    const { clock, scheduler, seen } = schedule({ isHeldBack: () => isHeldBack })
    scheduler.add('host', {})
    await clock.run(1000)
    expect(seen.ended).toHaveLength(0)
    isHeldBack = false
    await clock.run(100)
    expect(seen.ended).toHaveLength(1)
  })

  it.each([10, 6600])('looks at one host for each step of a job, among %i', async (hosts) => {
    const { clock, scheduler, seen } = schedule({ places: 32 })
    for (let job = 0; job < 13_200; job++) scheduler.add(`host${job % hosts}`, {})
    await clock.run(10_000)
    expect(seen.ended).toHaveLength(13_200)
    expect(seen.widthCalls).toBeLessThanOrEqual(3 * 13_200)
  })
})

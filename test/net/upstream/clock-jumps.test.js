// The system's clock runs a day ahead while a pause or a rate limit begins, and is then put right.
import { expect, onTestFinished, test, vi } from 'vitest'
import { systemClock } from '../../../src/runtime/clock.ts'
import { GatewayError } from '../../../src/runtime/errors.ts'
import { LocalState } from '../../../src/net/state/local.ts'
import { RedisState } from '../../../src/net/state/redis.ts'
import { BATCH, Patience } from '../../../src/net/upstream/patience.ts'
import { describeWith, scoped, scratchFolder } from '../../support/suite.js'
import { findProgram, freePort, startProcess } from '../../support/system.js'
import { VirtualClock } from '../../support/virtual-clock.js'

const DAY = 86_400_000

async function whileAhead(task) {
  const { now } = Date
  const ahead = vi.spyOn(Date, 'now').mockImplementation(() => now() + DAY)
  // The clock follows a jump forward when it is next read.
  systemClock.now()
  await task().finally(() => ahead.mockRestore())
}

const secondsTo = (time) => Math.round((time - Date.now()) / 10_000) * 10

async function expectNoLongerPause(writer, reader) {
  await whileAhead(() => writer.pause('host', Date.now() + 60_000))
  expect(secondsTo(await reader.pausedUntil('host'))).toBe(60)
  expect(secondsTo(await reader.pause('host', Date.now() + 600_000))).toBe(600)
  expect(secondsTo(await writer.pausedUntil('host'))).toBe(600)
}

test("a host's pause keeps its length", async () => {
  const state = new LocalState()
  await expectNoLongerPause(state, state)
})

describeWith(['redis-server'], 'in Redis', () => {
  test("a host's pause keeps its length", async () => {
    const port = await freePort()
    const args = ['--port', port, '--bind', '127.0.0.1', '--save', '']
    await scoped(startProcess(findProgram('redis-server'), args, port, { cwd: await scratchFolder() }))
    const states = [1, 2].map(() => new RedisState(`redis://127.0.0.1:${port}`, { info() {}, warn() {} }))
    onTestFinished(() => states.forEach((state) => state.close()))
    await Promise.all(states.map((state) => state.connected()))
    await expectNoLongerPause(...states)
  })
})

test("a client's rate-limit window keeps its length", async () => {
  const state = new LocalState()
  await whileAhead(() => state.count('client', 300_000))
  const { count, resetAt } = await state.count('client', 300_000)
  expect([count, secondsTo(resetAt)]).toEqual([2, 300])
})

test('retries and pauses keep their lengths, during the jump and after it', async () => {
  const clock = new VirtualClock()
  const patience = new Patience(BATCH, undefined, clock)
  const tries = []
  const faults = [
    () => new GatewayError('RateLimitExceeded', 'later', { retryAt: clock.wall() + 5000 }),
    () => new GatewayError('UpstreamFailure', 'cut', { passing: true }),
    () => new GatewayError('RateLimitExceeded', 'later', { retryAt: clock.wall() + 5000 }),
    () => new GatewayError('UpstreamFailure', 'cut', { passing: true }),
  ]
  clock.jump(DAY)
  const result = patience.persist({ host: 'pds', subject: 'did', kind: 'download' }, async () => {
    tries.push(clock.now())
    if (faults.length > 0) throw faults.shift()()
    return 'done'
  })
  await clock.run(1000)
  clock.jump(-DAY)
  expect(patience.widthOf('pds')).toBe(0)
  await clock.run(20_000)
  expect(tries.slice(1).map((at, n) => at - tries[n])).toEqual([5045, 600, 5045, 1800])
  expect([await result, patience.widthOf('pds')]).toEqual(['done', Infinity])
})

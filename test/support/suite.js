import { describe, expect, onTestFinished, test } from 'vitest'
import { startGateway } from './gateway.js'
import { hasShared } from './shared.js'
import { startCar, startStandIn } from './stand-in.js'
import { findProgram, temporaryFolder } from './system.js'

/** Stops the thing when the test ends. */
export async function scoped(starting) {
  const started = await starting
  onTestFinished(async () => void (await started.stop()))
  return started
}

export async function scratchFolder() {
  return (await scoped(temporaryFolder())).path
}

/** A stand-in upstream with a gateway in front of it, for one test. */
export async function setUp(settings) {
  const upstream = await scoped(startStandIn())
  return { upstream, gateway: await scoped(startGateway(upstream.url, settings)) }
}

export function describeUnless(lack, name, body) {
  if (!lack) return describe(name, body)
  return test(name, ({ skip }) => {
    process.stderr.write(`SKIPPED "${name}": ${lack}\n`)
    skip(lack)
  })
}

export function describeWithShared(name, body) {
  describeUnless(!hasShared && 'the fixtures in ../shared are absent', name, body)
}

/** CI installs every program, so there a missing one is a failure, and not a skip. */
export function describeWith(programs, name, body) {
  const missing = process.env.CI === 'true' ? [] : programs.filter((program) => !findProgram(program))
  describeUnless(missing.length > 0 && `${missing.join(' and ')} not installed`, name, body)
}

/** Vitest's own comparison of large buffers is slow, and its report of them unreadable. */
export function expectBytes(actual, expected) {
  const same = Buffer.compare(actual, expected) === 0
  expect(same, `${actual.length} bytes differ from the ${expected.length} expected`).toBe(true)
}

export function expectRepo(response, expected) {
  expect({ status: response.status, complete: response.complete, error: response.json }).toEqual({
    status: 200,
    complete: true,
  })
  expectBytes(response.decoded(), expected)
}

export function expectError(response, status, error, ...mentions) {
  expect({ status: response.status, error: response.json?.error }, response.json?.message).toEqual({
    status,
    error,
  })
  for (const mention of mentions) expect(response.json.message).toContain(String(mention))
}

/** A `getRepo` handler that sends the bytes up to `at`, and then waits to be told how to go on. */
export function stalling(bytes, at) {
  const reached = Promise.withResolvers()
  return {
    handler: (response) => startCar(response).write(bytes.subarray(0, at), () => reached.resolve(response)),
    reached: reached.promise,
    finish: (whole = bytes) => void reached.promise.then((response) => response.end(whole.subarray(at))),
    drop: () => void reached.promise.then((response) => response.destroy()),
  }
}

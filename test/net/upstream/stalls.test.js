import { zstdCompressSync } from 'node:zlib'
import { expect, onTestFinished, test } from 'vitest'
import { LocalState } from '../../../src/net/state/local.ts'
import { HttpClient } from '../../../src/net/upstream/client.ts'
import { resolveConfig } from '../../../src/runtime/config/settings.ts'
import { serve } from '../../support/http.js'
import { scoped } from '../../support/suite.js'

/** Counts the turns of the event loop until the work has ended. */
async function turnsDuring(work) {
  let [turns, immediate] = [0]
  const count = () => (turns++, (immediate = setImmediate(count)))
  count()
  await work().finally(() => clearImmediate(immediate))
  return turns
}

async function answerOf(frame, frames) {
  const body = Buffer.concat(Array(frames).fill(frame))
  const { url } = await scoped(
    serve((_request, response) => response.writeHead(200, { 'content-encoding': 'zstd' }).end(body)),
  )
  const client = new HttpClient(resolveConfig({}), new LocalState())
  onTestFinished(() => client.close())
  return client.get(new URL(url), { lane: 'listing', accept: '*/*', trusted: true })
}

test.each([
  ['empty', zstdCompressSync(''), 2000, 1000],
  ['skippable', Buffer.from('502a4d1800000000', 'hex'), 200_000, 80],
])(
  'an answer of %s zstd frames, which decode to nothing, lets others run',
  async (_name, frame, frames, leastTurns) => {
    const response = await answerOf(frame, frames)
    expect(
      await turnsDuring(async () => expect(await response.bytes(2 << 20)).toHaveLength(0)),
    ).toBeGreaterThan(leastTurns)
  },
)

test('an answer of many tiny zstd frames takes memory in proportion to its size', async () => {
  const response = await answerOf(zstdCompressSync('a'), 2000)
  const before = process.memoryUsage().arrayBuffers
  expect(await response.bytes(2 << 20)).toHaveLength(2000)
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(50 << 20)
})

// The webhook's posts, with real sockets and a virtual clock.
import { text } from 'node:stream/consumers'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { Webhook } from '../../../src/sync/tap/webhook.ts'
import { serve } from '../../support/http.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { VirtualClock } from '../../support/virtual-clock.js'

const PASSWORD = 'Basic cGFzc3dvcmQ='

/** Notes each request. `answer` gives its status and location, or nothing to leave it hanging. */
async function serverWith(answer) {
  const requests = []
  const server = await scoped(
    serve(async (request, response) => {
      const { method, url, headers } = request
      const seen = { method, url, body: await text(request), authorization: headers.authorization }
      requests.push(seen)
      const [status, location] = answer(seen) ?? []
      if (status) response.writeHead(status, location ? { location } : {}).end()
    }),
  )
  return { ...server, requests }
}

function postingTo(url) {
  const [clock, stop] = [new VirtualClock(), new AbortController()]
  const [queue, acked, warnings] = [[], [], []]
  const dispatcher = {
    next: () => queue.shift(),
    ack: (id) => (acked.push(id), dispatcher.onReady()),
    setAside() {},
  }
  const parts = { guard: (step) => step(), warn: (warning) => warnings.push(warning), signal: stop.signal }
  const webhook = new Webhook({ ...parts, dispatcher, clock, url: new URL(url), authorization: PASSWORD })
  onTestFinished(() => (stop.abort(), webhook.close()))
  const add = (...ids) => {
    queue.push(...ids.map((id) => ({ id, body: Buffer.from(id) })))
    dispatcher.onReady()
  }
  /** The sockets get a moment of real time for each second. */
  const pass = async (seconds) => {
    for (; seconds > 0; seconds--) await setTimeout(10).then(() => clock.run(1000))
  }
  return { add, pass, acked, warnings }
}

test('posts that get no answer hold up no other event, on their first try or on later ones', async () => {
  let [isHanging, isRefusing] = [true, true]
  const hook = await serverWith(({ body }) => {
    if (body === 'refused' && isRefusing) return ((isRefusing = false), [500])
    return body.startsWith('hung') && isHanging ? undefined : [204]
  })
  const { add, pass, acked, warnings } = postingTo(hook.url)
  // All that five accounts may have in flight.
  add(...Array.from({ length: 80 }, (_, n) => `hung${n}`), 'early')
  await pass(5)
  await until(() => acked.includes('early'), 3000)
  await pass(40)
  add('late', 'refused')
  await until(() => acked.includes('late') && !isRefusing, 3000)
  await pass(5)
  await until(() => acked.includes('refused'), 3000)
  isHanging = false
  await until(() => pass(5).then(() => acked.length === 83))
  expect(warnings[0]).toContain('gave no answer in 30 s')
})

test('a webhook that is slow but answers gets no more posts at a time', async () => {
  const waiting = []
  const hook = await scoped(serve((_request, response) => waiting.push(response)))
  const { add, pass, acked } = postingTo(hook.url)
  add(...Array.from({ length: 100 }, (_, n) => `${n}`))
  for (let count = 1; count <= 10; count++) {
    await until(() => waiting.length >= 32)
    await pass(1)
    expect(waiting).toHaveLength(32)
    waiting.shift().end()
    await until(() => acked.length === count)
  }
})

test.each([307, 308])('a %i is followed, and the password stays at its origin', async (status) => {
  const other = await serverWith(() => [status, `${hook.url}/back`])
  const places = { '/in/a': 'b?c=d', '/in/b?c=d': `${other.url}/away` }
  const hook = await serverWith(({ url }) => (places[url] ? [status, places[url]] : [200]))
  const { add, acked, warnings } = postingTo(`${hook.url}/in/a`)
  add('event')
  await until(() => acked.length + warnings.length > 0)
  const post = (url, authorization) => ({ method: 'POST', url, body: 'event', authorization })
  expect(hook.requests).toEqual([post('/in/a', PASSWORD), post('/in/b?c=d', PASSWORD), post('/back')])
  expect([other.requests, acked]).toEqual([[post('/away')], ['event']])
})

test.each([
  [302, '/elsewhere', 1, 'answered 302, and only a 307 or 308 is followed'],
  [307, '/again', 10, 'redirected 10 times'],
  [307, undefined, 1, 'answered 307 with no http or https Location'],
  [308, 'ftp://127.0.0.1/', 1, 'answered 308 with no http or https Location'],
])('a %i to %s is no ack, and the warning says why', async (status, location, requests, warning) => {
  const hook = await serverWith(() => [status, location])
  const { add, acked, warnings } = postingTo(hook.url)
  add('event')
  await until(() => warnings.length > 0)
  expect([hook.requests.length, acked, warnings]).toEqual([requests, [], [expect.stringContaining(warning)]])
})

// When a stream that is opened again counts as having missed events.
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { Sender } from 'ws'
import { Continuity } from '../../../src/net/firehose/continuity.ts'
import { Subscription } from '../../../src/net/firehose/subscription.ts'
import { LocalState } from '../../../src/net/state/local.ts'
import { HttpClient } from '../../../src/net/upstream/client.ts'
import { resolveConfig } from '../../../src/runtime/config/settings.ts'
import { startKeepingRelay } from '../../support/firehose.js'
import { startReference } from '../../support/reference.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { VirtualClock } from '../../support/virtual-clock.js'

const DAY = 86_400_000
const did = 'did:web:a.example'

async function subscribe({ url }, place) {
  const clock = new VirtualClock()
  const client = new HttpClient(resolveConfig({}), new LocalState())
  const [seqs, breaks, warnings] = [[], [], []]
  const continuity = new Continuity(place, (reason) => reason && breaks.push(reason))
  const onOutage = (reason) => warnings.push(reason)
  const onEvent = (type, body) => type !== '#info' && seqs.push(body.get('seq'))
  const stream = new Subscription({ url, client, clock }, continuity, { onEvent, onOutage })
  onTestFinished(() => (stream.close(), client.close()))
  await stream.connect()
  /** The sockets get a moment of real time for each second. */
  const pass = async (seconds) => {
    for (; seconds > 0; seconds--) await clock.run(1000).then(() => setTimeout(15))
  }
  const passUntil = (condition) => until(async () => condition() || void (await pass(1)))
  return { stream, continuity, clock, seqs, breaks, warnings, pass, passUntil }
}

/** A stream that has had one event. */
async function following() {
  const relay = await scoped(startKeepingRelay())
  const scene = await subscribe(relay)
  relay.emit('#identity', { did })
  await until(() => scene.seqs.length === 1)
  const reconnect = async () => {
    const dials = relay.cursors.length
    relay.disconnect()
    await scene.passUntil(() => relay.cursors.length > dials && scene.stream.connected)
  }
  return { ...scene, relay, reconnect }
}

test('a reader that is paused across reconnects gets nothing meanwhile, and misses nothing', async () => {
  const { relay, stream, seqs, breaks, pass, reconnect } = await following()
  const [last] = relay.kept.splice(0)
  stream.pause()
  for (let count = 0; count < 4; count++) await reconnect()
  relay.send(last.frame)
  relay.emit('#identity', { did })
  await pass(20)
  expect([breaks, seqs]).toEqual([[], [1]])
  stream.resume()
  await until(() => seqs.length === 2)
  await pass(10)
  expect(breaks).toEqual([])
})

test('the wait for the last event stands still during a pause, and then goes on', async () => {
  const { relay, stream, breaks, pass, passUntil, reconnect } = await following()
  relay.kept = []
  await reconnect()
  stream.pause()
  await pass(20)
  expect(breaks).toEqual([])
  stream.resume()
  await passUntil(() => breaks.length > 0)
  expect(breaks).toEqual(['the relay does not send the last event again'])
})

test('a last event that is slow to arrive is waited for', async () => {
  const { relay, seqs, breaks, pass, reconnect } = await following()
  const [last] = relay.kept.splice(0)
  await reconnect()
  const [socket] = relay.clients
  // No pong can be sent in the middle of a frame.
  socket.pause()
  const frame = Buffer.concat(Sender.frame(last.frame, { fin: true, opcode: 2 }))
  for (let at = 0; at < frame.length; at += 5) {
    socket._socket.write(frame.subarray(at, at + 5))
    await pass(1)
  }
  relay.emit('#identity', { did })
  expect(breaks).toEqual([])
  await until(() => seqs.length === 2)
  expect(breaks).toEqual([])
})

test('a clock that ran a day ahead and is put right hides no dead connection', async () => {
  const { relay, clock, pass } = await following()
  clock.jump(DAY)
  await pass(6)
  clock.jump(-DAY)
  const dials = relay.cursors.length
  for (const socket of relay.clients) socket.pause()
  await pass(20)
  expect(relay.cursors.length).toBeGreaterThan(dials)
})

test('once such a clock is put right, the stream is live again', async () => {
  const { stream, clock, breaks, pass, reconnect } = await following()
  clock.jump(DAY)
  await reconnect()
  clock.jump(-DAY)
  await pass(3)
  expect([breaks, stream.isLive]).toEqual([[], true])
})

test('a PDS that calls the cursor outdated has lost events only if it has old ones after the last', async () => {
  const pds = await scoped(startReference())
  const { sequencer } = pds.ctx
  const age = () =>
    sequencer.db.db
      .updateTable('repo_seq')
      .set({ sequencedAt: new Date(Date.now() - 2 * DAY).toISOString() })
      .execute()
  const emit = () => sequencer.sequenceIdentity(did).then(() => sequencer.curr())
  const first = await subscribe(pds)
  await until(() => emit().then(() => first.seqs.length > 0))
  const last = await emit()
  await until(() => first.seqs.at(-1) === last)
  first.stream.close()
  const { place } = first.continuity
  await age()

  const quiet = await subscribe(pds, place)
  await quiet.pass(20)
  const next = await emit()
  await quiet.passUntil(() => quiet.seqs.length > 0)
  expect([quiet.breaks, quiet.warnings, quiet.seqs]).toEqual([[], [], [next]])

  const recent = await subscribe(pds, place)
  await recent.passUntil(() => recent.seqs.length > 0)
  await recent.pass(3)
  expect([recent.breaks, recent.seqs]).toEqual([[], [next]])

  await age()
  const late = await subscribe(pds, place)
  await late.passUntil(() => late.breaks.length > 0)
  expect(late.breaks).toEqual(['the relay no longer has the events since the cursor'])
})

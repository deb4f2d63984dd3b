import { expect, test } from 'vitest'
import { DirectoryStream } from '../../../src/net/identity/directory-stream.ts'
import { LocalState } from '../../../src/net/state/local.ts'
import { HttpClient } from '../../../src/net/upstream/client.ts'
import { systemClock } from '../../../src/runtime/clock.ts'
import { resolveConfig } from '../../../src/runtime/config/settings.ts'
import { useFastClock } from '../../support/clock.js'
import { addDirectoryStream } from '../../support/directory.js'
import { keypairOf } from '../../support/repo.js'
import { startStandIn } from '../../support/stand-in.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'

const did = 'did:plc:aaaaaaaaaaaaaaaaaaaaaaaa'
const [old, current, third] = await Promise.all([1, 2, 3].map(async (seed) => (await keypairOf(seed)).did()))

async function read(url, bookmark) {
  const client = new HttpClient(resolveConfig({ plcUrl: url }), new LocalState())
  const heard = []
  const stream = new DirectoryStream({
    url,
    client,
    clock: systemClock,
    bookmark,
    onOperation: (each) => heard.push(each),
  })
  await scoped({ stop: () => (stream.close(), client.close()) })
  await stream.connect()
  return { stream, heard, isAlive: () => stream.unbrokenSince < Infinity }
}

/** A reader that has had one operation, and since when it vouches. */
async function alive() {
  const clock = useFastClock()
  const upstream = await scoped(startStandIn())
  const directory = await scoped(addDirectoryStream(upstream))
  const reader = await read(upstream.url)
  expect(reader.isAlive()).toBe(false)
  directory.announce()
  await until(reader.isAlive)
  const pass = async (seconds) => {
    for (let step = 0; step < seconds; step++) await clock.pass(1000).then(directory.delivered)
  }
  const reconnected = (count = 2) =>
    until(async () => (await clock.pass(250), directory.cursors.length >= count))
  return { ...reader, upstream, directory, pass, reconnected, since: reader.stream.unbrokenSince }
}

test('numbers that skip, and messages of another type, are no gap', async () => {
  const { stream, directory, heard, since } = await alive()
  directory.seq += 1000
  directory.send('{"type":"something_new"}')
  directory.announce(did, current)
  directory.announce(did)
  await directory.delivered()
  expect(heard.slice(1)).toMatchObject([
    { did, signingKey: current },
    { did, signingKey: undefined },
  ])
  expect(stream.unbrokenSince).toBe(since)
})

test.each(['ConsumerTooSlow', ''])(
  'after a close that says "%s", it goes on from its cursor',
  async (reason) => {
    const { stream, directory, heard, since, isAlive, reconnected } = await alive()
    const cursor = String(directory.seq)
    directory.close(reason)
    await until(() => !isAlive())
    directory.announce(did, current)
    await reconnected()
    await until(isAlive)
    expect([directory.cursors, heard.at(-1).did, stream.unbrokenSince]).toEqual([[null, cursor], did, since])
  },
)

test.each([
  ['a cursor that is too old', (directory) => ((directory.oldestCursor = Infinity), directory.stop()), 3],
  ['numbers that have begun again', (directory) => ((directory.seq = 0), directory.stop()), 3],
  ['a number that goes back', (directory) => ((directory.seq = 0), directory.announce()), 2],
  ['a message that is not JSON', (directory) => directory.send('{"type":"sequenced_op",'), 2],
  ['an operation with no DID', (directory) => directory.send('{"type":"sequenced_op","seq":9999}'), 2],
])('%s is a gap', async (_name, fault, connections) => {
  const { stream, directory, isAlive, reconnected } = await alive()
  const before = systemClock.now()
  fault(directory)
  await reconnected(connections)
  expect([directory.cursors.at(-1), isAlive(), stream.bookmark]).toEqual([null, false, undefined])
  directory.announce()
  await until(isAlive)
  expect(stream.unbrokenSince).toBeGreaterThan(before)
})

test('silence counts only while the directory says that it has nothing later', async () => {
  const { directory, isAlive, pass, heard, reconnected } = await alive()
  await pass(30)
  await until(isAlive)
  expect(directory.cursors).toHaveLength(1)

  directory.isSilent = true
  directory.announce(did, current)
  await pass(11)
  expect(isAlive()).toBe(false)
  directory.isSilent = false
  await reconnected(directory.cursors.length + 1)
  await until(() => heard.at(-1).did === did)
})

test('a silent stream whose directory cannot be asked is not alive', async () => {
  const { upstream, isAlive, pass } = await alive()
  delete upstream.on.export
  await pass(11)
  expect(isAlive()).toBe(false)
})

test('a stored cursor is of use only at its directory, and only once the stream has caught up', async () => {
  const { stream, upstream, directory, since } = await alive()
  const { bookmark } = stream
  stream.close()
  directory.announce(did, current, Date.now() - 3_600_000)
  const later = await read(upstream.url, bookmark)
  await until(() => later.heard.length === 1)
  expect(later.isAlive()).toBe(false)
  directory.announce()
  await until(later.isAlive)
  expect(later.stream.unbrokenSince).toBe(since)

  for (const other of [bookmark.replace('127.0.0.1', 'localhost'), '{"url"']) {
    await read(upstream.url, other)
    expect(directory.cursors.at(-1)).toBe(null)
  }
})

test('a directory with no stream is asked once in ten minutes', async () => {
  const clock = useFastClock()
  const upstream = await scoped(startStandIn())
  await read(upstream.url)
  for (let minute = 0; minute < 9; minute++) await clock.pass(60_000)
  expect(upstream.connections()).toBe(1)
  await clock.pass(120_000)
  await until(() => upstream.connections() === 2)
})

test('a document that is behind the stream cannot bring back a key, and one that is ahead is believed', async () => {
  const { stream, directory, heard } = await alive()
  const askedEarlier = systemClock.now()
  directory.announce(did, current)
  await directory.delivered()
  heard.at(-1).earlierKeys.add(old)
  const keyFrom = (signingKey, askedAt = systemClock.now() + 1) =>
    stream.corrected({ did, signingKey }, askedAt).signingKey
  expect([keyFrom(old), keyFrom(third, askedEarlier), keyFrom(third)]).toEqual([current, current, third])
  const contradictsStream = (signingKey) =>
    stream.corrected({ did, signingKey }, systemClock.now() + 1).contradictsStream
  expect([old, third, current].map(contradictsStream)).toEqual([true, true, undefined])
  // The stream may have missed a return to the old key.
  stream.close()
  expect([keyFrom(old), contradictsStream(old)]).toEqual([old, true])
})

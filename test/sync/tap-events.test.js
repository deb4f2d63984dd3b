// The ways by which events are sent with no parse and no call to `ws`, against the official parser and `ws` itself.
import { lexParse } from '@atproto/lex-json'
import { expect, test } from 'vitest'
import { Receiver } from 'ws'
import { eventOf, latin1Of } from '../../src/sync/tap/events.ts'
import { textFrames } from '../../src/sync/tap/frames.ts'
import { seeded } from '../support/random.js'

const CID = 'bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm'
const KEYS = ['a', 'é', '$type', '$link', '$bytes', '__proto__', 'ref', '"$type":"', '$']
const LEAVES = [
  0,
  -7,
  1.5,
  1e21,
  2 ** 53,
  1e-7,
  null,
  true,
  '',
  'blob',
  'a.b.c',
  CID,
  '😀\u2028',
  '12:34:56.789Z',
  ':1.5,',
]

function valueOf(random, depth) {
  const kind = depth === 0 ? 0 : random.below(depth < 3 ? 5 : 1) + Number(depth >= 3) * 2
  const some = (make) => Array.from({ length: random.below(3) }, make)
  if (kind === 0) return Object.fromEntries(some(() => [random.pick(KEYS), valueOf(random, depth + 1)]))
  return kind === 1 ? some(() => valueOf(random, depth + 1)) : random.pick(LEAVES)
}

function isAccepted(value) {
  try {
    return (
      !('$link' in value || '$bytes' in value) && Boolean(lexParse(JSON.stringify(value), { strict: true }))
    )
  } catch {
    return false
  }
}

test('an event has its record exactly if the official client would accept it', () => {
  const random = seeded(0x7a9)
  const verdicts = new Set()
  for (let id = 1; id <= 5000; id++) {
    const [did, value] = ['did:plc:a', valueOf(random, 0)]
    const line = JSON.stringify({
      action: 'update',
      did,
      rev: '3k',
      key: 'a.b.c/k',
      uri: `at://${did}/a.b.c/k`,
      cid: CID,
      value,
    })
    const record = isAccepted(value) ? value : undefined
    const fields = {
      live: true,
      did,
      rev: '3k',
      collection: 'a.b.c',
      rkey: 'k',
      action: 'update',
      record,
      cid: CID,
    }
    verdicts.add(record === undefined)
    expect(String(eventOf(id, latin1Of(Buffer.from(line)), true, {}))).toBe(
      JSON.stringify({ id, type: 'record', record: fields }),
    )
  }
  expect(verdicts.size).toBe(2)
})

test('frames of each of the three lengths are read back by ws', () => {
  const texts = [0, 125, 126, 65_535, 65_536].map((size) => 'x'.repeat(size))
  const read = []
  const receiver = new Receiver({ isServer: false, allowSynchronousEvents: true })
  receiver.on('message', (data, isBinary) => read.push(isBinary || String(data)))
  receiver.write(textFrames(texts.map((text) => Buffer.from(text))))
  expect(read).toEqual(texts)
})

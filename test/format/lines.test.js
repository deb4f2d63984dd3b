import { encode } from '@ipld/dag-cbor'
import { expect, test } from 'vitest'
import { changeLine, changeLines, changesBetween } from '../../src/format/changes/compare.ts'
import { JsonWriter } from '../../src/format/json-writer.ts'
import { recordLines } from '../../src/format/repo/record-lines.ts'
import { recordLine, recordsIn } from '../../src/format/repo/record.ts'
import { batchOf, ODD_ITEMS, oddCbor } from '../support/cbor.js'
import { seeded } from '../support/random.js'
import { accountRecords } from '../support/records.js'
import { blockOf } from '../support/repo.js'

const DID = 'did:web:a.test'
const isDirect = (bytes) => new JsonWriter().record(bytes, 0, bytes.length)
const keyed = (records) => records.map((bytes, index) => [`a.b.c/${String(index).padStart(5, '0')}`, bytes])
const linesIn = (bytes) => new TextDecoder('utf-8', { fatal: true }).decode(bytes).split(/(?<=\n)/)

function expectPlainLines(entries, did) {
  const batch = batchOf(entries)
  expect(linesIn(recordLines(batch, did))).toEqual(Array.from(recordsIn(batch, did), recordLine))
}

test('a line has the key, URI, CID and value, with controls escaped', () => {
  const { cid } = blockOf(encode({}))
  const bytes = encode({ n: -5, to: cid, raw: Uint8Array.of(255), text: 'é\n\x7f\u202e' })
  expect(linesIn(recordLines(batchOf([['a.b.c/1', bytes]]), DID))).toEqual([
    `{"did":"${DID}","key":"a.b.c/1","collection":"a.b.c","rkey":"1","uri":"at://${DID}/a.b.c/1","cid":"${blockOf(bytes).cid}","value":` +
      `{"n":-5,"to":{"$link":"${cid}"},"raw":{"$bytes":"/w"},"text":"é\\n\\u007f\\u202e"}}\n`,
  ])
})

test('usual records are written directly, and as the plain way writes them', () => {
  const random = seeded(1)
  const records = [
    ...Array.from(accountRecords(1, 300), ([, record]) => encode(record)),
    ...Array.from({ length: 1500 }, () => oddCbor(random, 0)),
  ]
  expect(records.filter((bytes) => !isDirect(bytes))).toEqual([])
  expectPlainLines(keyed(records), DID)
})

test('so is every character', () => {
  const records = []
  for (let first = 0; first < 0x11_0000; first += 0x800) {
    const codes = Array.from({ length: 0x800 }, (_, index) => first + index)
    if (first !== 0xd800) records.push(encode({ text: String.fromCodePoint(...codes) }))
  }
  expect(records.every(isDirect)).toBe(true)
  expectPlainLines(keyed(records), DID)
})

test('odd records, cut ones and those with bytes to spare get the lines of the plain way', () => {
  const random = seeded(2)
  const whole = Buffer.concat([Buffer.of(0x88), ...Array.from({ length: 8 }, () => oddCbor(random, 0))])
  const records = [
    ...ODD_ITEMS,
    ...Array.from({ length: 3000 }, () => oddCbor(random, 0.1)),
    ...Array.from({ length: Math.min(whole.length, 1000) }, (_, length) => whole.subarray(0, length)),
    Buffer.concat([whole, Buffer.of(0)]),
    Buffer.concat([Buffer.alloc(100_000, 0x81), Buffer.of(0)]),
  ]
  expectPlainLines(keyed(records), DID)
})

test.each([DID, undefined, 'did:odd:"\u2028é'])('so do odd keys, of the account %s', (did) => {
  const keys = ['', 'no-slash', 'a/"\\\n\x7f', 'a/語\u2066', '\ufeffa/b', Buffer.of(0x61, 0xff)]
  expectPlainLines(
    keys.map((key) => [key, encode({})]),
    did,
  )
})

test.each([{ did: DID, rev: '3kabcdefghij2' }, { did: '"é\x7f\ud800' }, {}])(
  'change lines are those of the plain way, for the commit %j',
  async (commit) => {
    const random = seeded(3)
    const version = () =>
      batchOf(
        keyed(Array.from({ length: 600 }, () => oddCbor(random, 0.05))).filter(() => random.next() < 0.7),
      )
    const changes = (await Array.fromAsync(changesBetween([version()], [version()], commit))).flat()
    expect(new Set(changes.map(({ action }) => action)).size).toBe(3)
    expect(linesIn(changeLines(changes))).toEqual(changes.map(changeLine))
  },
)

// JSON and CBOR that are within their size limits, but would take many times that in memory.
import { encode } from '@ipld/dag-cbor'
import { describe, expect, test } from 'vitest'
import { resolveAccount } from '../../src/web/browser/index.ts'
import { readFrame } from '../../src/net/firehose/frame.ts'
import { parseLog } from '../../src/format/account/plc-log.ts'
import { parseJson } from '../../src/format/bytes/text.ts'
import { recordLines } from '../../src/format/repo/record-lines.ts'
import { parseIndex } from '../../src/format/segments/index-frame.ts'
import { recordToJson, RepoClient, verifyRepo } from '../../src/index.ts'
import { prepare } from '../sync/backup/support.js'
import { spawnTap } from '../net/serving/support.js'
import { batchOf } from '../support/cbor.js'
import { serve } from '../support/http.js'
import { startLog } from '../support/plc.js'
import { blockOf, carOf, makeRepo } from '../support/repo.js'
import { indexFrameOf } from '../support/segments.js'
import { documentOf, sendJson } from '../support/stand-in.js'
import { expectError, scoped, setUp } from '../support/suite.js'

const MIB = 2 ** 20
const emptyMaps = (count) => `[${'{},'.repeat(count - 1)}{}]`
const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth)
const parse = (text) => parseJson(Buffer.from(text))

describe('JSON', () => {
  test('may have 100 levels, and 100,000 values and one more for each 32 bytes', () => {
    expect(JSON.stringify(parse(nested(100)))).toBe(nested(100))
    expect(() => parse(nested(101))).toThrow('100 levels of nesting')
    const padded = (count) => emptyMaps(count).padEnd(640_000)
    expect(parse(padded(119_999))).toHaveLength(119_999)
    expect(() => parse(padded(120_000))).toThrow('120000 values')
  })

  test('may have any number of brackets and commas in its strings', () => {
    const value = ['\\', '"[{,'.repeat(200_000)]
    expect(parse(JSON.stringify(value))).toEqual(value)
  })

  test('that is real stays within the limits, even at its largest size', async () => {
    const { did, entries } = await startLog(1)
    const filled = (item) => Array(Math.floor((16 * MIB) / (JSON.stringify(item).length + 1))).fill(item)
    const [dids, log] = [filled(did), filled(entries[0])]
    expect(parse(JSON.stringify({ dids })).dids.length).toBe(dids.length)
    expect(parseLog(Buffer.from(JSON.stringify(log))).length).toBe(log.length)
  })

  test("is refused by name at Tap's routes", async () => {
    const { url } = await spawnTap()
    for (const [body, limit] of [
      ['['.repeat(16e6), 'levels of nesting'],
      [`{"dids":[],"more":${emptyMaps(5e6)}}`, 'values'],
    ]) {
      const response = await fetch(`${url}/repos/add`, { method: 'POST', body })
      expect([response.status, (await response.json()).message]).toEqual([
        400,
        expect.stringContaining(limit),
      ])
    }
  })

  test("is refused as a did:plc's log", async () => {
    const world = await prepare([], [])
    world.on.audit = (response) => response.end(emptyMaps(5e6))
    expect((await world.backup()).error).toMatch(/the JSON is over the limit of \d+ values/)
  })

  test("is refused as a DID document, and as a PDS's answer", async () => {
    const { upstream, gateway } = await setUp()
    const [first, second] = await Promise.all([1, 2].map((seed) => makeRepo({ seed })))
    const more = JSON.parse(nested(200))
    upstream.host(first).document.more = more
    expectError(await gateway.getRepo(first.did), 502, 'UpstreamFailure', 'levels of nesting')
    upstream.host(second, {
      getRepoStatus: (response) => sendJson(response, 200, { did: second.did, active: true, more }),
    })
    const status = await gateway.get(`/xrpc/com.atproto.sync.getRepoStatus?did=${second.did}`)
    expectError(status, 502, 'UpstreamFailure', 'levels of nesting')
  })

  test.each([
    ['deep', JSON.parse(nested(200)), /levels of nesting/],
    ['long', 'x'.repeat(9 * MIB), /over the limit of \d+ [KM]iB/],
  ])(
    'that is too %s is refused by the browser client, and from an injected fetch',
    async (_name, more, cause) => {
      const repo = await makeRepo()
      const document = { ...documentOf(repo, 'http://127.0.0.1:1'), more }
      const { url: plcUrl } = await scoped(serve((_request, response) => sendJson(response, 200, document)))
      await expect(resolveAccount(repo.did, { plcUrl })).rejects.toThrow(cause)
      const client = new RepoClient({ plcUrl, fetch })
      await scoped({ stop: () => client.close() })
      await expect(client.records(repo.did).next()).rejects.toThrow(cause)
    },
  )
})

describe('CBOR', () => {
  /** A map with one field, a list of so many items of one byte each. */
  function listOf(name, count, item) {
    const head = Buffer.of(0x9a, 0, 0, 0, 0)
    head.writeUInt32BE(count, 1)
    return Buffer.concat([Buffer.of(0xa1), encode(name), head, Buffer.alloc(count, item)])
  }

  test.each([0x40, 0x80, 0xa0])(
    'a record of a million empty items of the kind %d has no JSON form',
    (item) => {
      const bytes = listOf('a', 1e6, item)
      expect(() => recordToJson(bytes)).toThrow('over the limit')
      const { error, raw } = JSON.parse(Buffer.from(recordLines(batchOf([['a.b.c/1', bytes]]))))
      expect(error).toContain('over the limit')
      expect(Buffer.from(raw.$bytes, 'base64').equals(bytes)).toBe(true)
    },
  )

  test('a record may have a million numbers, or 200,000 maps', () => {
    expect(recordToJson(listOf('a', 1e6, 7)).a.length).toBe(1e6)
    expect(recordToJson(listOf('a', 200_000, 0xa0)).a.length).toBe(200_000)
  })

  test("an index of segments, a CAR's root and an event's operations are not decoded either", async () => {
    expect(() => parseIndex(indexFrameOf(listOf('segments', 4e6, 0x40)))).toThrow('over the limit')
    // Decoded, it would be called a record.
    const root = blockOf(listOf('$type', 1e6, 0x40))
    await expect(verifyRepo(carOf(root.cid, [root]))).rejects.toThrow('other data')
    const { body } = readFrame(Buffer.concat([encode({ op: 1, t: '#commit' }), listOf('ops', 250_000, 0x40)]))
    expect(() => body.get('ops', MIB)).toThrow('over the limit')
  })
})

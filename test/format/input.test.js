import { constants, gzipSync, zstdCompressSync } from 'node:zlib'
import { encode } from '@ipld/dag-cbor'
import { describe, expect, test } from 'vitest'
import * as node from '../../src/index.ts'
import { parseAccount } from '../../src/format/account/parse.ts'
import * as portable from '../../src/format/index.ts'
import { convert, faultOf, flipped } from '../support/format.js'
import { seeded } from '../support/random.js'
import { blockOf, carOf, makeRepo, prefixed, varintOf } from '../support/repo.js'
import { expectBytes } from '../support/suite.js'

const repo = await makeRepo({ count: 300 })
const SKIPPABLE = Buffer.from('532a4d1803000000aabbcc', 'hex')

function carV2(payload) {
  const header = Buffer.alloc(40)
  header.writeBigUInt64LE(64n, 16)
  header.writeBigUInt64LE(BigInt(payload.length), 24)
  return Buffer.concat([
    prefixed(encode({ version: 2 })),
    header,
    Buffer.alloc(13),
    payload,
    Buffer.from('an index'),
  ])
}

const inPieces = (bytes, wrap) => Buffer.concat(seeded(1).chunks(bytes, 9000).map(wrap))

describe.each([
  ['Node', node],
  ['the portable core', portable],
])('%s', (_name, api) => {
  const wrappings = {
    plain: (bytes) => bytes,
    gzip: (bytes) => gzipSync(bytes),
    zstd: (bytes) => zstdCompressSync(bytes),
    'many zstd frames': (bytes) =>
      inPieces(bytes, (piece) => Buffer.concat([SKIPPABLE, zstdCompressSync(piece)])),
    'zstd under gzip': (bytes) => gzipSync(zstdCompressSync(bytes)),
    'many gzip members': (bytes) => inPieces(bytes, (piece) => gzipSync(piece)),
  }

  test.each(Object.keys(wrappings))('recognises every format by its bytes: %s', async (wrapping) => {
    for (const archive of [
      repo.shuffledCar(),
      carV2(repo.car()),
      repo.starLite(),
      await convert(repo.car(), 'star-l0'),
    ]) {
      const chunks = seeded(2).chunks(wrappings[wrapping](archive), 3000)
      expectBytes(await convert(ReadableStream.from(chunks), 'star-lite', {}, api), repo.starLite())
    }
  })

  test('holds a zstd frame of any length to its checksum', async () => {
    const whole = repo.starLite()
    const params = { [constants.ZSTD_c_checksumFlag]: 1 }
    // The hash takes 32 bytes at a time, and then 8, 4 and 1.
    for (let length = 1; length <= 70; length++) {
      const [first, rest] = [whole.subarray(0, length), whole.subarray(length)].map((piece) =>
        zstdCompressSync(piece, { params }),
      )
      expectBytes(await convert(Buffer.concat([first, rest]), 'star-lite', {}, api), whole)
      await expect(api.verifyRepo(Buffer.concat([flipped(first, -1), rest]))).rejects.toThrow('checksum')
    }
  })

  test("passes on the source's own failure, whatever the compression", async () => {
    for (const wrap of Object.values(wrappings)) {
      const broken = async function* () {
        yield wrap(repo.starLite()).subarray(0, 5000)
        throw new RangeError('the disk caught fire')
      }
      await expect(api.verifyRepo(broken())).rejects.toThrow(RangeError)
    }
  })
})

const asUtf8 = (bytes) => Buffer.from(`${bytes.toString('utf8')}\r\n`)
const viaCodePage = (bytes) => Buffer.from(`\ufeff${bytes.toString('latin1')}\r\n`)
const asUtf16 = (bytes) => Buffer.from(`\ufeff${bytes.toString('latin1')}\r\n`, 'utf16le')
const saved = {
  CAR: repo.car(),
  'STAR-lite': repo.starLite(),
  'STAR-L0': await convert(repo.car(), 'star-l0'),
  zstd: zstdCompressSync(repo.starLite()),
  gzip: gzipSync(repo.starLite()),
}

test.each([
  [
    'a saved error',
    '{"error":"RepoNotFound","message":"no such repo"}',
    /JSON error.*RepoNotFound: no such repo/,
  ],
  ['a saved error with a byte-order mark', '\ufeff{"error":"RepoNotFound"}', /JSON error/],
  ['other JSON', '{"did":"did:plc:abc"}', /is JSON/],
  ['a page', '\n<!DOCTYPE html><title>502</title>', /HTML page/],
  ['a compressed page', gzipSync('<html><body>Bad gateway</body></html>'), /HTML page/],
  ['plain text', 'Bad Gateway\n', /text \("Bad Gateway"\)/],
  ['an empty file', '', /is empty/],
  ['a cut CAR', repo.car().subarray(0, 5000), /partial download/],
  ['a CAR cut between blocks', carOf(repo.cid, repo.blocks.slice(0, -1)), /partial download/],
  [
    'a STAR-lite cut between records',
    repo
      .starLite()
      .subarray(
        0,
        -prefixed(repo.leaves.at(-1).key).length - prefixed(repo.leaves.at(-1).block.bytes).length,
      ),
    /partial download/,
  ],
  ['a cut zstd file', saved.zstd.subarray(0, 5000), /partial download/],
  ['a cut gzip file', saved.gzip.subarray(0, 5000), /partial download/],
  ['a firehose slice', carOf(repo.cid, repo.blocks.slice(0, 3)), /slice.*firehose/],
  [
    'a firehose frame',
    Buffer.concat([encode({ op: 1, t: '#commit' }), encode({ blocks: repo.car() })]),
    /firehose frame/,
  ],
  ['loose blocks', carOf(undefined, repo.blocks), /no root/],
  [
    'a DASL STAR file',
    Buffer.concat([Buffer.from('2a6c0100', 'hex'), repo.car()]),
    /DASL STAR draft.*not supported/,
  ],
  ...['2A 6C 01 43', '2A 6C 02 00', '2A 02 00 00'].map((magic) => [
    `a STAR file that begins ${magic}`,
    Buffer.concat([Buffer.from(magic.replaceAll(' ', ''), 'hex'), repo.car()]),
    /begins 2A .*this version of STAR is not supported/,
  ]),
  ['a list in text', '*\tone\n*\ttwo\n', /is text/],
  [
    'a picture',
    Buffer.concat([Buffer.from('89504e470d0a1a0a', 'hex'), seeded(1).bytes(99)]),
    /not a CAR, STAR-lite or STAR-L0/,
  ],
  ...Object.entries(saved).flatMap(([name, bytes]) =>
    [asUtf16, asUtf8, viaCodePage].map((mangle) => [
      `${name} through PowerShell (${mangle.name})`,
      mangle(bytes),
      /PowerShell/,
    ]),
  ),
])('says that the input is %s', async (_name, input, message) => {
  expect((await faultOf(node.verifyRepo(Buffer.from(input)))).message).toMatch(message)
})

describe('a STAR-lite body', () => {
  const header = repo.starLiteSlice([])
  const entry = (key) => Buffer.concat([prefixed(Buffer.from(key)), prefixed(Buffer.from([0xa0]))])

  test.each([
    ['a padded varint', Buffer.from([0x81, 0x00, 0x61, 0x00]), /padded/],
    ['an empty key', entry(''), /key is empty/],
    ['a key of 831 bytes', entry('k'.repeat(831)), /limit of 830/],
    ['a key that is not UTF-8', entry([0x61, 0xff]), /not UTF-8/],
    ['a repeated key', Buffer.concat([entry('a'), entry('a')]), /out of order or repeated/],
    ['keys out of order', Buffer.concat([entry('b'), entry('a')]), /out of order or repeated/],
    [
      'a huge length',
      Buffer.concat([prefixed(Buffer.from('a/b')), varintOf(2 ** 40)]),
      /"a\/b" is over the max-record-size/,
    ],
  ])('with %s is refused', async (_name, body, message) => {
    expect((await faultOf(node.verifyRepo(Buffer.concat([header, body])))).message).toMatch(message)
  })
})

test('the longest key and the largest record pass through every format', async () => {
  const records = [
    [`a.b.c/${'k'.repeat(824)}`, seeded(1).bytes(1 << 20)],
    ['a.b.c/é', Buffer.alloc(0)],
  ]
  const edge = await makeRepo({ records })
  expectBytes(
    await convert(await convert(await convert(edge.car(), 'star-lite'), 'star-l0'), 'car'),
    edge.car(),
  )
})

test.each([
  ['a rev that is not safe in a header', (commit) => ({ ...commit, rev: 'a"\r\nx: y' }), /"rev"/],
  ['no rev at version 3', ({ did, version, data }) => ({ did, version, data }), /"rev"/],
  ['version 4', (commit) => ({ ...commit, version: 4 }), /version/],
  ['5,000 bytes', (commit) => ({ ...commit, extra: 'x'.repeat(5000) }), /limit of 4096/],
])('a commit with %s is refused', async (_name, editCommit, message) => {
  expect((await faultOf(node.verifyRepo((await makeRepo({ editCommit })).car()))).message).toMatch(message)
})

test("records come in atproto's JSON form", () => {
  const { cid } = blockOf(Buffer.from('x'))
  expect(node.recordToJson(encode({ a: [cid], b: Buffer.from('hi') }))).toEqual({
    a: [{ $link: String(cid) }],
    b: { $bytes: 'aGk' },
  })
})

test.each([
  [' @Alice.Example ', 'alice.example'],
  ['\u202a@alice.example\u202c', 'alice.example'],
  ['at://Alice.Example/app.bsky.feed.post/3k', 'alice.example'],
  ['at://did:plc:abc', 'did:plc:abc'],
  ['at%3A%2F%2Fdid%3Aplc%3Aabc', 'did:plc:abc'],
  ['did%3aplc%3Aabc', 'did:plc:abc'],
  ['did:web:localhost%3A8080', 'did:web:localhost%3A8080'],
  ['did%3Aweb%3Alocalhost%253A8080', 'did:web:localhost%3A8080'],
  ['https://bsky.app/profile/Alice.Example/post/3k?ref=x', 'alice.example'],
  ['bsky.app/profile/did%3Aplc%3Aabc', 'did:plc:abc'],
])('the account %j is %s', (typed, account) => {
  expect(parseAccount(typed)).toBe(account)
})

test.each([
  '',
  'alice',
  'did:key:z6Mk',
  'did:web:a.example:path',
  'did:web:a.example%2Fb',
  'did:web:u%40a.example',
])('%j is not an account', (typed) =>
  expect(() => parseAccount(typed)).toThrow(/not supported|neither a DID nor a handle/),
)

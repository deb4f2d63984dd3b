import { encode } from '@ipld/dag-cbor'
import { expect, test } from 'vitest'
import { diffRepos, readRecords, recordToJson } from '../../src/index.ts'
import { blobOf } from '../support/blobs.js'
import { folderWith } from '../support/folder.js'
import { blockOf, makeRepo } from '../support/repo.js'

const { link, cid } = blobOf(1)
const NOT_CBOR = Uint8Array.of(0xff)
const old = await makeRepo({ records: ['gone', 'post'].map((rkey) => [`a.b.c/${rkey}`, {}]) })
const repo = await makeRepo({
  records: [
    ['a.b.c/odd', NOT_CBOR],
    ['a.b.c/post', { image: link }],
  ],
})
const stringified = (items) => Array.fromAsync(items, (item) => `${JSON.stringify(item)}\n`)

test('JSON.stringify gives a record as cat prints it, even one that has no JSON form', async () => {
  const lines = await stringified(readRecords(repo.car()))
  expect(lines.map((line) => JSON.parse(line))).toEqual([
    {
      did: repo.did,
      key: 'a.b.c/odd',
      collection: 'a.b.c',
      rkey: 'odd',
      uri: `at://${repo.did}/a.b.c/odd`,
      cid: String(blockOf(NOT_CBOR).cid),
      error: expect.stringContaining('no JSON form'),
      raw: { $bytes: '/w' },
    },
    {
      did: repo.did,
      key: 'a.b.c/post',
      collection: 'a.b.c',
      rkey: 'post',
      uri: `at://${repo.did}/a.b.c/post`,
      cid: String(blockOf(encode({ image: link })).cid),
      value: { image: { ...link, ref: { $link: cid } } },
    },
  ])
  const { command } = await folderWith({ 'repo.car': repo.car() })
  expect(lines.join('')).toBe((await command('cat repo.car')).text)
})

test('and each kind of change as diff prints it', async () => {
  const lines = await stringified(diffRepos(old.car(), repo.car()))
  expect(lines.map((line) => JSON.parse(line).action)).toEqual(['delete', 'create', 'update'])
  const { command } = await folderWith({ 'old.car': old.car(), 'repo.car': repo.car() })
  expect(lines.join('')).toBe((await command('diff old.car repo.car')).text)
})

test('a map that has the marks of a CID object stays a map', () => {
  const bytes = Buffer.from('a2612f61616562797465736161', 'hex')
  expect(recordToJson(bytes)).toEqual({ '/': 'a', bytes: 'a' })
})

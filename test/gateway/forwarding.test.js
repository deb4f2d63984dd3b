// What a dishonest PDS can do to the relayed calls. reference.test.js has them against the real one.
import { encode } from '@ipld/dag-cbor'
import { expect, test } from 'vitest'
import { blocksOf, flipped } from '../support/format.js'
import { bulkyRecords } from '../support/records.js'
import { blockOf, carOf, makeRepo } from '../support/repo.js'
import { documentOf, sendJson, startCar } from '../support/stand-in.js'
import { expectError, expectRepo, setUp } from '../support/suite.js'

const repo = await makeRepo({ count: 100 })
const forged = await makeRepo({ count: 100, keySeed: 2 })
const { key, block } = repo.leaves[40]
const [collection, rkey] = String(key).split('/')
const stray = blockOf(encode({ smuggled: true }))
const QUERIES = {
  getRecord: `collection=${collection}&rkey=${rkey}`,
  getBlocks: `cids=${block.cid}`,
  getRepo: `accept=car&since=${repo.rev}`,
}

async function relayed(method, body) {
  const { upstream, gateway } = await setUp()
  upstream.host(repo, {
    [method]: (response) =>
      Buffer.isBuffer(body) ? startCar(response).end(body) : sendJson(response, 200, body),
  })
  const response = await gateway.get(
    `/xrpc/com.atproto.sync.${method}?did=${repo.did}&${QUERIES[method] ?? ''}`,
  )
  expect(gateway.files()).toEqual([])
  return response
}

test.each([
  ['getRecord', 'a changed byte', flipped(repo.car(), -1), 'InvalidRepo'],
  ['getRecord', 'another key', forged.car(), 'InvalidSignature'],
  ['getRecord', 'no path to the record', carOf(repo.cid, [repo.blocks[0], block]), 'InvalidRepo'],
  [
    'getRecord',
    'no record',
    carOf(
      repo.cid,
      repo.blocks.filter((each) => each !== block),
    ),
    'InvalidRepo',
  ],
  ['getBlocks', 'a changed byte', flipped(carOf(undefined, [block]), -1), 'InvalidRepo'],
  ['getBlocks', 'another block', carOf(undefined, [stray]), 'InvalidRepo'],
  ['getRepo', 'a changed byte', flipped(repo.car(), -1), 'InvalidRepo'],
  ['getRepo', 'another key', forged.shuffledCar(), 'InvalidSignature'],
  ['getRepo', 'blocks but no commit', carOf(repo.cid, [stray]), 'InvalidRepo'],
  ['getLatestCommit', 'no CID', { cid: '<b>', rev: repo.rev }, 'UpstreamFailure'],
  ['getRepoStatus', 'another DID', { did: 'did:plc:other', active: true }, 'UpstreamFailure'],
])('%s with %s is refused', async (method, _name, body, error) => {
  expectError(await relayed(method, body), 502, error)
})

test.each(['getRecord', 'getBlocks'])('%s passes on no block that was not asked for', async (method) => {
  const { body } = await relayed(method, carOf(repo.cid, [stray, ...repo.blocks]))
  const cids = (await blocksOf(body)).map(({ cid }) => String(cid))
  expect(repo.leaves.filter((leaf) => cids.includes(String(leaf.block.cid)))).toEqual([repo.leaves[40]])
  expect(cids).not.toContain(String(stray.cid))
})

test('a large diff is relayed whole, and leaves no file', async () => {
  const diff = (await makeRepo({ records: bulkyRecords(1, 24, 250_000) })).shuffledCar()
  const response = await relayed('getRepo', diff)
  expectRepo(response, diff)
  expect(response.headers).toMatchObject({
    'cache-status': 'star-lite; fwd=bypass',
    'content-length': String(diff.length),
  })
})

test('JSON behind a byte-order mark is read, from the directory and from the PDS', async () => {
  const { upstream, gateway } = await setUp()
  const latest = { cid: String(repo.cid), rev: repo.rev }
  const marked = (body) => (response) => response.end(`\ufeff${JSON.stringify(body)}`)
  upstream.host(repo, { document: marked(documentOf(repo, upstream.url)), getLatestCommit: marked(latest) })
  expect((await gateway.get(`/xrpc/com.atproto.sync.getLatestCommit?did=${repo.did}`)).json).toEqual(latest)
})

import { verifyRecords } from '@atproto/repo'
import { CarReader } from '@ipld/car'
import { decode, encode } from '@ipld/dag-cbor'
import { afterAll, describe, expect, test } from 'vitest'
import { readStarGate } from '../../src/index.ts'
import { blocksOf, faultOf } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { seeded } from '../support/random.js'
import { COLLECTIONS, oddRecords } from '../support/records.js'
import { blockOf, carOf, makeRepo } from '../support/repo.js'
import { CAR, startStandIn } from '../support/stand-in.js'
import { expectError } from '../support/suite.js'

const upstream = await startStandIn()
const gateway = await startGateway(upstream.url)
afterAll(() => Promise.all([gateway.stop(), upstream.stop()]))

/** Splits a response into its messages and its data blocks, with @ipld/car and by the spec alone. */
async function parse(car) {
  const queue = await blocksOf(car)
  const [messages, blocks] = [[], []]
  while (queue.length > 0) {
    const { cid, bytes } = queue.shift()
    expect(String(cid)).toBe(String(blockOf(bytes).cid))
    const message = decode(bytes)
    expect(Object.keys(message).sort()).toEqual(['dag', 'knd', 'pth'])
    for (const [link, status] of (message.pth ?? message.dag).blks) {
      if (status === 'p') expect(String(blocks[blocks.push(queue.shift()) - 1].cid)).toBe(String(link))
    }
    messages.push(message)
  }
  return { messages, blocks }
}

const cidsOf = (blocks) => blocks.map(({ cid }) => String(cid))

describe.each(Array.from({ length: 24 }, (_, seed) => seed))('a random path, seed %i', (seed) => {
  test('gets exactly its records, true statuses, and no block to spare', async () => {
    const random = seeded(seed)
    const repo = upstream.host(
      await makeRepo({ seed, records: oddRecords(random, [0, 3, 40, 90][seed % 4]) }),
    ).repo
    const present = String(random.pick(repo.leaves)?.key ?? 'a.b.c/x').split('/')
    const path = [[], [random.pick(COLLECTIONS)], present.slice(0, 1), present, ['a.b.c', 'absent']][seed % 5]
    const noLeaves = seed % 3 === 0
    const url = `/ipfs/${[repo.cid, ...path].join('/')}?did=${repo.did}${noLeaves ? '&noleaves' : ''}`
    const chosen = repo.leaves.filter(({ key }) =>
      path.every((segment, index) => String(key).split('/')[index] === segment),
    )
    const { body, headers } = await gateway.get(url)
    expect(headers['content-type']).toBe('application/vnd.ipld.car+stargate')
    expect((await (await CarReader.fromBytes(body)).getRoots()).map(String)).toEqual([String(repo.cid)])

    const { messages, blocks } = await parse(body)
    expect(messages.map(({ knd }) => knd).join('')).toMatch(path.length > 0 ? /^pd+$/ : /^d+$/)
    expect(messages[0].pth?.seg ?? []).toEqual(path)
    const values = new Set(repo.leaves.map(({ block }) => String(block.cid)))
    const listed = messages
      .flatMap(({ dag }) => dag?.blks ?? [])
      .map(([link, status]) => [String(link), status])
    const wanted = cidsOf(chosen.map(({ block }) => block))
    expect(listed.filter(([cid]) => values.has(cid))).toEqual(
      wanted.map((cid, index) => [cid, noLeaves ? 'n' : wanted.indexOf(cid) < index ? 'd' : 'p']),
    )

    const plain = (await gateway.get(url, { accept: CAR })).body
    expect(cidsOf(await blocksOf(plain))).toEqual(cidsOf(blocks))
    const proven = (await verifyRecords(plain, repo.did, repo.signingKey)).map(
      ({ collection, rkey }) => `${collection}/${rkey}`,
    )
    const keys = noLeaves ? [] : chosen.map(({ key }) => String(key))
    expect(proven).toEqual(expect.arrayContaining(keys))

    const options = {
      commit: String(repo.cid),
      collection: path[0],
      rkey: path[1],
      noLeaves,
      signingKey: repo.signingKey,
    }
    const read = (bytes, other) =>
      Array.fromAsync(readStarGate(random.chunks(bytes, 300), { ...options, ...other }))
    expect((await read(body)).map(({ key }) => key)).toEqual(keys)
    const all = await blocksOf(body)
    for (const index of all.keys())
      await faultOf(read(carOf(repo.cid, all.toSpliced(index, 1))), `a lack of block ${index}`)
    await faultOf(read(carOf(repo.cid, [...all, blockOf(encode({}))])), 'an extra block')
    await faultOf(read(body, { collection: 'x.y.z' }), 'another path')
    await faultOf(read(body, { commit: String(repo.root) }), 'another commit')
  })
})

test('a large repo comes depth-first, in messages of bounded size', async () => {
  const repo = upstream.host(await makeRepo({ seed: 100, count: 5000 })).repo
  const { body } = await gateway.get(`/ipfs/${repo.cid}?did=${repo.did}`)
  const { messages, blocks } = await parse(body)
  expect(cidsOf(blocks)).toEqual(cidsOf(repo.blocks))
  expect(Math.max(...messages.map(({ dag }) => dag.blks.length))).toBeLessThanOrEqual(1024)
  expect(await Array.fromAsync(readStarGate(body, { commit: String(repo.cid) }))).toHaveLength(5000)
})

test('the reader refuses a record that is withheld under another status', async () => {
  const repo = upstream.host(await makeRepo({ seed: 101, count: 5 })).repo
  const [message, ...blocks] = await blocksOf((await gateway.get(`/ipfs/${repo.cid}?did=${repo.did}`)).body)
  for (const status of ['n', 'd', 'm']) {
    const lie = decode(message.bytes)
    lie.dag.blks.at(-1)[1] = status
    const response = carOf(repo.cid, [blockOf(encode(lie)), ...blocks.slice(0, -1)])
    await faultOf(Array.fromAsync(readStarGate(response, { commit: String(repo.cid) })))
  }
})

test('only a commit that is held, or that ?did= leads to, is served', async () => {
  const account = upstream.host(await makeRepo({ seed: 102 }))
  const { cid, did, root } = account.repo
  expectError(await gateway.get(`/ipfs/${cid}`), 404, 'RepoNotFound', cid)
  expect(account.calls.getRepo).toBe(0)
  expectError(await gateway.get(`/ipfs/${root}?did=${did}`), 404, 'RepoNotFound', root)
  expect((await gateway.get(`/ipfs/${cid}/`)).status).toBe(200)
  expectError(await gateway.get(`/ipfs/${cid}/nodots`), 400, 'InvalidRequest', 'NSID')
})

// The browser client against a gateway that lies about a range. The slices are cut from a plain CAR, by no code of ours.
import { decode } from '@ipld/dag-cbor'
import { expect, test } from 'vitest'
import { fetchRecords } from '../../src/web/browser/index.ts'
import { serve } from '../support/http.js'
import { seeded } from '../support/random.js'
import { tidOf } from '../support/records.js'
import { carOf, makeRepo } from '../support/repo.js'
import { scoped, setUp } from '../support/suite.js'

const POST = 'app.bsky.feed.post'
const keys = Array.from({ length: 400 }, (_, n) => `${POST}/${tidOf(1.7e15 + 1000 * n)}`)
const repo = await makeRepo({ records: ['a.b.c/a', ...keys, 'z.z.z/a'].map((key) => [key, { key }]) })

async function keysFrom(gateway, range) {
  const found = []
  const options = { gateway, signingKey: repo.signingKey, collections: POST, ...range }
  try {
    for await (const { key } of fetchRecords(repo.did, options)) found.push(key)
    return { found }
  } catch ({ code }) {
    return { found, code }
  }
}

function* randomRanges(random, count) {
  while (count-- > 0) {
    const [reverse, limit, after] = [
      count % 2 === 0,
      3 + random.below(30),
      random.pick([undefined, random.pick(keys.slice(5, -5))]),
    ]
    const ordered = reverse ? keys.toReversed() : keys
    yield [{ reverse, limit, after }, ordered.slice(ordered.indexOf(after) + 1).slice(0, limit)]
  }
}

test('a range with a record or a node hidden at either end or in the middle is refused, whatever else is sent', async () => {
  let body
  const { url } = await scoped(serve((_request, response) => response.end(body)))
  const random = seeded(2)
  for (const [range, expected] of randomRanges(random, 40)) {
    body = repo.car()
    expect(await keysFrom(url, range)).toEqual({ found: expected })
    for (const place of [0, 1 + random.below(expected.length - 2), expected.length - 1]) {
      const { block } = repo.leaves.find(({ key }) => String(key) === expected[place])
      const node = repo.blocks.find(({ bytes }) => decode(bytes).e?.some(({ v }) => v.equals(block.cid)))
      for (const hidden of [block, node]) {
        body = carOf(
          repo.cid,
          repo.blocks.filter((each) => each !== hidden),
        )
        const { found, code } = await keysFrom(url, range)
        expect([code, found.length <= place, found]).toEqual([
          'MissingBlock',
          true,
          expected.slice(0, found.length),
        ])
      }
    }
  }
})

test("a gateway's true slice of a range that is shifted or short by one record is refused", async () => {
  const { upstream, gateway } = await setUp()
  upstream.host(repo)
  let change
  const liar = await scoped(
    serve(async (request, response) => {
      const url = new URL(request.url, gateway.url)
      for (const [name, value] of Object.entries(change)) url.searchParams.set(name, value)
      response.end((await gateway.get(url.pathname + url.search)).body)
    }),
  )
  for (const [range, expected] of randomRanges(seeded(3), 30)) {
    change = {}
    expect(await keysFrom(liar.url, range)).toEqual({ found: expected })
    for (change of [{ after: expected[0] }, { limit: expected.length - 1 }])
      expect((await keysFrom(liar.url, range)).code).toBe('MissingBlock')
  }
})

test.each([{ limit: 0 }, { limit: '5' }, { after: 'rkey' }, { reverse: 'yes' }])(
  '%o is refused by name',
  async (range) => {
    const reading = fetchRecords(repo.did, {
      gateway: 'http://127.0.0.1:1',
      signingKey: repo.signingKey,
      ...range,
    })
    await expect(reading.next()).rejects.toThrow(`${Object.keys(range)[0]} must be`)
  },
)

// The newest posts of a held repo, which should cost much the same however large that is.
import assert from 'node:assert/strict'
import { fetchRecords } from '../../src/web/browser/index.ts'
import { get, serve, ZSTD } from '../../test/support/http.js'
import { medians, timeOf } from '../support/measure.js'
import { count, ms } from '../support/report.js'
import { accountWith, forgetTree } from '../support/trees.js'

const [POSTS, LIMIT] = ['app.bsky.feed.post', 20]

export async function newest({ report, scale, stage }) {
  const gateway = await stage.gateway(['--max-staleness', '1h'])
  const sizes = { large: scale.hugeRecords, small: scale.hugeRecords / 100 }
  const held = {}
  for (const [name, size] of Object.entries(sizes)) {
    const account = await accountWith(size)
    stage.host(account)
    await stage.fetch(gateway, account)
    const keys = account.keys().filter((key) => key.startsWith(`${POSTS}/`))
    held[name] = { ...account, expected: keys.slice(-LIMIT).reverse() }
  }

  // A first page is cached. One that follows a key is made afresh each time, and this key is above every TID.
  const query = `collection=${POSTS}&limit=${LIMIT}&reverse=true&after=${POSTS}/z`
  for (const [ending, what] of [
    ['jsonl', 'as JSON'],
    ['star', 'with their proof'],
  ]) {
    const timeFor = ({ did, expected }) =>
      timeOf(async () => {
        const { status, decoded } = await get(`${gateway.url}/repos/${did}.${ending}?${query}`, ZSTD, {
          agent: stage.agent,
        })
        assert.equal(status, 200)
        if (ending === 'jsonl')
          assert.deepEqual(
            String(decoded())
              .trimEnd()
              .split('\n')
              .map((line) => JSON.parse(line).key),
            expected,
          )
      }, scale.repeatFor)
    const { large, small } = await medians(scale.rounds, {
      large: timeFor(held.large),
      small: timeFor(held.small),
    })
    report.row(`The newest ${LIMIT} posts of ${count(sizes.large)} records ${what}, not cached`, {
      ours: ms(large),
      peer: `of ${count(sizes.small)}: ${ms(small)}`,
      value: large / small,
      most: 3,
    })
  }

  let received = 0
  const counter = await stage.start(
    serve(async ({ url }, response) => {
      const { body } = await get(gateway.url + url)
      received += body.length
      response.end(body)
    }),
  )
  const { did, signingKey, expected } = held.large
  const options = { gateway: counter.url, signingKey, collections: POSTS, limit: LIMIT, reverse: true }
  assert.deepEqual(await Array.fromAsync(fetchRecords(did, options), ({ key }) => key), expected)
  report.row('What `fetchRecords` downloads for them, with no compression', {
    ours: `${count(received)} bytes`,
    value: received / 1000,
    unit: ' KB',
    most: 30,
  })
  forgetTree(sizes.large)
}

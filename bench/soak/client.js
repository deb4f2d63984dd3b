// Clients that hold every response to what the upstream really signed.
import assert from 'node:assert/strict'
import { Agent } from 'node:http'
import { readRecords } from '../../src/index.ts'
import { repoPath } from '../../test/support/command.js'
import { open } from '../../test/support/http.js'
import { carOf, entriesOf, inCollections } from '../../test/support/repo.js'
import { assertSame } from '../support/trees.js'

const CLIENTS = 16
const WRITE_RATE = 0.2
const HANG_UP_RATE = 0.02
const SLICE = ['app.bsky.graph.*']
const QUERIES = ['', '', '', 'accept=car', 'accept=star-l0', `accept=car&collection=${SLICE}`]
const CODINGS = ['zstd', 'zstd', 'zstd', 'zstd', 'br', 'gzip', 'identity']
/** Every account is active, so none of the errors that clients take as final is among these. */
const FAIR_ERRORS =
  /^(InvalidRepo|InvalidSignature|RepoTooLarge|Upstream(Failure|Timeout)|RateLimitExceeded|NotEnoughResources)$/

async function verify(body, query, { tree, commit, starLiteHeader, signingKey }) {
  if (query === '') return assertSame(body, [starLiteHeader, entriesOf(tree.leaves)], 'STAR-lite')
  if (query === 'accept=car')
    return assertSame(body, [carOf(commit.cid, [commit, ...tree.blocks.slice(1)])], 'CAR')
  const collections = query.includes('collection') ? SLICE : undefined
  const found = await Array.fromAsync(readRecords(body, { signingKey, collections }))
  const expected = tree.leaves.filter(({ key }) => !collections || inCollections(key, collections))
  assertSame(
    entriesOf(found.map(({ key, bytes }) => ({ key: Buffer.from(key), block: { bytes } }))),
    [entriesOf(expected)],
    query,
  )
}

export async function load(url, upstream, random, signal) {
  const agent = new Agent({ keepAlive: true })
  const outcomes = {}
  const wrong = []

  async function request(did, query) {
    const headers = { 'accept-encoding': random.pick(CODINGS) }
    const exchange = await open(url + repoPath(did, query), headers, { agent }).catch(() => undefined)
    if (!exchange) return 'broken transfer'
    if (random.next() < HANG_UP_RATE) return (exchange.response.destroy(), 'client hung up')
    const response = await exchange.done
    if (!response.complete) return 'broken transfer'
    if (response.status !== 200) {
      assert.match(String(response.json?.error), FAIR_ERRORS)
      return response.json.error
    }
    await verify(response.decoded(), query, upstream.versionOf(did, response.headers['atproto-repo-rev']))
    return 'verified'
  }

  async function client() {
    while (!signal.aborted) {
      const account = random.below(upstream.dids.length)
      if (random.next() < WRITE_RATE) await upstream.write(account)
      const [did, query] = [upstream.dids[account], random.pick(QUERIES)]
      const outcome = await request(did, query).catch((error) => {
        wrong.push(`${did} ${query}: ${error.message}`)
        return 'wrong'
      })
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
    }
  }

  await Promise.all(Array.from({ length: CLIENTS }, client))
  agent.destroy()
  return { outcomes, wrong }
}

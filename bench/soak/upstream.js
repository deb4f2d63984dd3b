// A PDS whose repos change, and whose answers now and then go wrong.
import { flipped } from '../../test/support/format.js'
import { accountRecords, bulkyRecords, tidOf } from '../../test/support/records.js'
import { carOf, makeRepo, signRoot } from '../../test/support/repo.js'
import { sendJson, startCar, startStandIn } from '../../test/support/stand-in.js'
import { commitEvent, startRelay } from '../../test/support/relay.js'

const ACCOUNTS = 300
/** The first few are large enough to stream, so that faults also come after the first byte. */
const LARGE = 6
const FAULT_RATE = 0.15
/** A 429 pauses the whole PDS for a second, which would soon crowd out all else. */
const LIMIT_RATE = 0.001

const FAULTS = {
  dropped: (response, body, at) => startCar(response).write(body.subarray(0, at), () => response.destroy()),
  stalled: (response, body, at) => startCar(response).write(body.subarray(0, at)),
  cut: (response, body, at) => startCar(response).end(body.subarray(0, at)),
  corrupt: (response, body, at) => startCar(response).end(flipped(body, at)),
  'HTTP 500': (response) => sendJson(response, 500, { error: 'InternalServerError' }),
  HTML: (response) => response.end('<html>Back soon</html>'),
}

async function treeOf(seed) {
  const records =
    seed < LARGE
      ? bulkyRecords(seed, 240, 25_000)
      : accountRecords(seed, Math.round(2000 ** ((seed % 50) / 50)))
  return makeRepo({ seed, records })
}

export async function startFaultyUpstream(random) {
  const standIn = await startStandIn()
  const trees = await Promise.all(Array.from({ length: ACCOUNTS }, (_, seed) => treeOf(seed)))
  const relay = await startRelay()
  const faults = {}
  const latest = new Map()
  const versions = new Map()
  let clock = 1.75e15

  const answer = (response, body) => {
    const roll = random.next()
    if (roll > FAULT_RATE) return startCar(response).end(body)
    const name = roll < LIMIT_RATE ? 'HTTP 429' : random.pick(Object.keys(FAULTS))
    faults[name] = (faults[name] ?? 0) + 1
    if (roll < LIMIT_RATE) return sendJson(response, 429, {}, { 'retry-after': 1 })
    FAULTS[name](response, body, Math.floor(body.length * Math.sqrt(random.next())))
  }

  function announce(old, next) {
    const event = commitEvent(old, next)
    if (event.blocks.length > 2e6)
      return relay.emit('#commit', { ...event, blocks: Buffer.alloc(0), tooBig: true })
    if (random.next() > FAULT_RATE) return relay.emit('#commit', event)
    const name =
      random.next() < 0.01
        ? 'relay disconnected'
        : random.pick(['event dropped', 'event corrupt', 'event repeated'])
    faults[name] = (faults[name] ?? 0) + 1
    if (name === 'relay disconnected') relay.disconnect()
    if (name === 'event corrupt') relay.emit('#commit', { ...event, blocks: flipped(event.blocks, -1) })
    if (name === 'event repeated') for (const each of [event, event]) relay.emit('#commit', each)
  }

  /** Gives the account a new commit, over another tree of its kind. */
  async function write(seed) {
    const tree = trees[seed < LARGE ? random.below(LARGE) : LARGE + random.below(ACCOUNTS - LARGE)]
    const signed = await signRoot(tree.root, { seed, rev: tidOf(clock++) })
    const { did, rev, commit } = signed
    const blocks = [commit, ...tree.blocks.slice(1)]
    const body = carOf(commit.cid, seed < LARGE ? blocks : random.shuffle(blocks))
    versions.set(did + rev, { ...signed, tree })
    const [old, next] = [latest.get(did), { ...signed, cid: commit.cid, blocks }]
    latest.set(did, next)
    const getRepo = (response, { url }) => {
      const since = versions.get(did + url.searchParams.get('since'))
      const kept = since && new Set(since.tree.blocks)
      answer(
        response,
        since
          ? carOf(
              commit.cid,
              blocks.filter((block) => !kept.has(block)),
            )
          : body,
      )
    }
    standIn.host(next, { body, getRepo })
    if (old) announce(old, next)
    return did
  }

  const dids = []
  while (dids.length < ACCOUNTS) dids.push(await write(dids.length))
  return {
    url: standIn.url,
    relayUrl: relay.url,
    stop: () => (relay.stop(), standIn.stop()),
    dids,
    faults,
    write,
    versionOf: (did, rev) => versions.get(did + rev),
  }
}

// A PDS whose repos change, and whose answers now and then go wrong.
import { flipped } from '../../test/support/format.js'
import { accountRecords, bulkyRecords, tidOf } from '../../test/support/records.js'
import { carOf, makeRepo, signRoot } from '../../test/support/repo.js'
import { sendJson, startCar, startStandIn } from '../../test/support/stand-in.js'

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
  const faults = {}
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

  /** Gives the account a new commit, over another tree of its kind. */
  async function write(seed) {
    const tree = trees[seed < LARGE ? random.below(LARGE) : LARGE + random.below(ACCOUNTS - LARGE)]
    const signed = await signRoot(tree.root, { seed, rev: tidOf(clock++) })
    const { did, rev, commit } = signed
    const blocks = [commit, ...tree.blocks.slice(1)]
    const body = carOf(commit.cid, seed < LARGE ? blocks : random.shuffle(blocks))
    versions.set(did + rev, { ...signed, tree })
    standIn.host({ ...signed, cid: commit.cid }, { body, getRepo: (response) => answer(response, body) })
    return did
  }

  const dids = []
  while (dids.length < ACCOUNTS) dids.push(await write(dids.length))
  return {
    url: standIn.url,
    stop: standIn.stop,
    dids,
    faults,
    write,
    versionOf: (did, rev) => versions.get(did + rev),
  }
}

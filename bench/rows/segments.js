// What segments save and what they cost, against the last release that had none.
import assert from 'node:assert/strict'
import { readRecords, readStarGate } from '../../src/index.ts'
import { get, ZSTD } from '../../test/support/http.js'
import { inCollections } from '../../test/support/repo.js'
import { startCar } from '../../test/support/stand-in.js'
import { median, medians, timed } from '../support/measure.js'
import { unsegmented } from '../support/release.js'
import { count, ms } from '../support/report.js'
import { accountWith, forgetTree, withOneMore } from '../support/trees.js'
import { memoryRow } from './memory.js'

const FOLLOWS = 'app.bsky.graph.follow'

/** Our gateway and the earlier one, and a function that reports a pair of their times. */
async function bothGateways({ report, scale, stage }) {
  const flags = ['--max-staleness', 0]
  const { launch, name } = await unsegmented(scale)
  return {
    ours: await stage.gateway(flags),
    peer: { ...(await stage.gateway(flags, undefined, { launch })), name },
    compare: (work, { ours, peer }, least) =>
      report.row(work, { ours: ms(ours), peer: `${name}: ${ms(peer)}`, value: peer / ours, least }),
  }
}

/** Each gateway's median of what `measure` gives. */
function inTurns(rounds, gateways, measure) {
  return medians(rounds, { ours: () => measure(gateways.ours), peer: () => measure(gateways.peer) })
}

async function timedGet(stage, url) {
  const { ms, result } = await timed(() => get(url, ZSTD, { agent: stage.agent }))
  assert.deepEqual([result.status, result.complete], [200, true])
  return { ms, body: result.decoded() }
}

/** Writes one record, and times each gateway's answer. Gives the new version too. */
async function oneWrite(stage, gateways, account) {
  const next = await withOneMore(account)
  stage.upstream.host(next, { body: null, getRepo: (response) => startCar(response).end(next.diff) })
  const times = await inTurns(1, gateways, async (gateway) => {
    const response = await stage.fetch(gateway, next)
    assert.match(response.headers['cache-status'], /patched$/)
    return response.check(next.starLite)
  })
  return { next, times }
}

function medianTimes(runs) {
  return { ours: median(runs.map(({ ours }) => ours)), peer: median(runs.map(({ peer }) => peer)) }
}

async function heldByBoth(stage, gateways, size) {
  const account = await accountWith(size)
  await inTurns(1, gateways, (gateway) => stage.cold(gateway, account))
  return account
}

/** Times a write to a held repo, after as many that warm the gateways up. */
async function writeTimes(stage, gateways, size, rounds) {
  let account = await heldByBoth(stage, gateways, size)
  const runs = []
  while (runs.length < 2 * rounds) {
    const { next, times } = await oneWrite(stage, gateways, account)
    account = next
    runs.push(times)
  }
  return medianTimes(runs.slice(rounds))
}

async function followsTime(stage, gateway, size) {
  const account = await accountWith(size)
  await stage.cold(gateway, account)
  const response = await stage.fetch(gateway, account, `accept=car&collection=${FOLLOWS}`)
  const records = readRecords(response.decoded(), { signingKey: account.signingKey, collections: [FOLLOWS] })
  const expected = account.keys().filter((key) => inCollections(key, [FOLLOWS]))
  assert.deepEqual(await Array.fromAsync(records, ({ key }) => key), expected)
  return response.ms
}

export async function segments(context) {
  const { report, scale, stage, inputs } = context
  const gateways = await bothGateways(context)
  const name = `${count(scale.records)} records`
  const cold = async (gateway) => stage.cold(gateway, await accountWith(scale.records))
  await inTurns(scale.fewRounds, gateways, cold)
  gateways.compare(`Cold request, ${name}`, await inTurns(scale.rounds, gateways, cold), 1)

  const written = await writeTimes(stage, gateways, scale.patchedRecords, scale.rounds)
  gateways.compare(`One write to ${count(scale.patchedRecords)} records`, written, 5)

  const follows = await inTurns(scale.rounds, gateways, (gateway) =>
    followsTime(stage, gateway, scale.records),
  )
  gateways.compare(`The follows of ${name}, from a held snapshot`, follows, 4)

  const under = await accountWith(scale.records / 12.5)
  const small = {
    ...under,
    name: `${count(scale.records / 12.5)} records`,
    car: Buffer.concat(under.exported),
  }
  for (const input of [small, ...inputs.filter(({ signingKey }) => signingKey)]) {
    stage.host({ did: input.did, signingKey: input.signingKey, exported: [input.car] })
    const [ours, peer] = [await stage.fetch(gateways.ours, input), await stage.fetch(gateways.peer, input)]
    ours.check([peer.decoded()])
    report.row(`Bytes on the wire, ${input.name}`, {
      ours: count(ours.body.length),
      peer: `${gateways.peer.name}: ${count(peer.body.length)}`,
      value: ours.body.length / peer.body.length,
      most: input === small ? 1 : 1.04,
    })
  }
}

async function recordTime(stage, gateway, account, key) {
  const [collection, rkey] = key.split('/')
  const commit = String(account.cid)
  const { ms, body } = await timedGet(stage, `${gateway.url}/ipfs/${commit}/${key}`)
  const records = readStarGate(body, { commit, collection, rkey, signingKey: account.signingKey })
  assert.deepEqual(await Array.fromAsync(records, (record) => record.key), [key])
  return ms
}

async function summaryTime(stage, gateway, account, records) {
  const { ms, body } = await timedGet(stage, `${gateway.url}/repos/${account.did}.json?sizes=false`)
  assert.equal(JSON.parse(body).records, records)
  return ms
}

/** Both gateways patch a smaller repo and read records from one, so that their code has been compiled. */
async function warmUp({ scale, stage }, gateways) {
  await writeTimes(stage, gateways, scale.patchedRecords, scale.fewRounds)
  const account = await heldByBoth(stage, gateways, scale.patchedRecords)
  const step = scale.patchedRecords / (10 * scale.rounds)
  for (const key of account.keys().filter((_key, index) => index % step === 0)) {
    await inTurns(1, gateways, (gateway) => recordTime(stage, gateway, account, key))
  }
}

export async function hugeSegments(context) {
  const { report, scale, stage } = context
  const gateways = await bothGateways(context)
  const size = scale.hugeRecords
  await warmUp(context, gateways)
  let account = await heldByBoth(stage, gateways, size)
  const keys = account.keys().filter((_key, index) => index % (size / 10) === size / 20)
  const runs = { write: [], record: [], summary: [] }
  // Each round has a new version, so that no answer comes from the cache.
  for (let round = 0; round < scale.fewRounds; round++) {
    const { next, times } = await oneWrite(stage, gateways, account)
    account = next
    runs.write.push(times)
    runs.record.push(
      await inTurns(1, gateways, (gateway) => recordTime(stage, gateway, next, keys[3 * round])),
    )
    runs.summary.push(
      await inTurns(1, gateways, (gateway) => summaryTime(stage, gateway, next, size + round + 1)),
    )
  }
  const name = `${count(size)} records`
  gateways.compare(`One write to ${name}`, medianTimes(runs.write), 30)
  gateways.compare(`One record of ${name}, with its proof`, medianTimes(runs.record), 100)
  gateways.compare(`The summary of ${name}, without sizes`, medianTimes(runs.summary), 100)
  memoryRow(report, 'for those', gateways.ours, 350)
  forgetTree(size)
}

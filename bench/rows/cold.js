// Requests for repos that the server has not seen, end to end.
import { rmSync } from 'node:fs'
import { ZSTD } from '../../test/support/http.js'
import { accountRecords } from '../../test/support/records.js'
import { seeded } from '../../test/support/random.js'
import { startReference } from '../../test/support/reference.js'
import { filesUnder } from '../../test/support/system.js'
import { inParallel, medians, timed } from '../support/measure.js'
import { atprotoWalk, plainStarLite } from '../support/peers.js'
import { count, figure, ms } from '../support/report.js'
import { accountsWith, accountWith } from '../support/trees.js'

const AT_A_TIME = 16
const BYTES_PER_RECORD = 350
const KIB = 1024
/** Each band's share of the network's repos, and its smallest and largest CAR. */
export const SMALL = [1, 700, 9 * KIB]
export const MIX = [
  [0.45, 700, 9 * KIB],
  [0.48, 10 * KIB, KIB ** 2],
  [0.07, KIB ** 2, 100 * KIB ** 2],
]

/** Record counts, spread evenly on a log scale within each band, in a seeded order. */
export function countsOf(bands, repos, mostRecords) {
  const counts = bands.flatMap(([share, least, most]) => {
    const length = Math.round(share * repos)
    return Array.from({ length }, (_, index) => least * (most / least) ** ((index + 0.5) / length))
  })
  return seeded(1).shuffle(counts.map((size) => Math.min(Math.round(size / BYTES_PER_RECORD), mostRecords)))
}

/** The gateway's and the plain build's medians, after a few turns each that check the output and warm them up. */
async function bothServers(stage, { rounds, fewRounds }, measure, warmUp = measure) {
  const servers = { ours: await stage.gateway(), ...(stage.hasPeers && { plain: await stage.plainBuild() }) }
  for (const server of Object.values(servers))
    for (let turn = 0; turn < fewRounds; turn++) await warmUp(server)
  const contenders = Object.entries(servers).map(([name, server]) => [name, () => measure(server)])
  return medians(rounds, Object.fromEntries(contenders))
}

export async function cold({ report, scale, stage }) {
  const { ours, plain } = await bothServers(stage, scale, async (server) =>
    stage.cold(server, await accountWith(scale.records)),
  )
  const work = `Cold request, ${count(scale.records)} records`
  report.own(work, ours, ' ms')
  if (!stage.hasPeers) return
  report.row(work, {
    ours: ms(ours),
    peer: `plain build: ${ms(plain)}`,
    value: plain / ours,
    least: 15,
  })
}

/** Repos per second. */
async function backfill(stage, server, counts) {
  const accounts = await accountsWith(counts)
  for (const account of accounts) stage.host(account)
  const { ms, result } = await timed(() =>
    inParallel(accounts, AT_A_TIME, (account) => stage.fetch(server, account)),
  )
  result.forEach(({ check }, index) => check(accounts[index].starLite))
  return (1000 * accounts.length) / ms
}

function backfillRow(what, bands, reposOf, least) {
  return async ({ report, scale, stage }) => {
    const counts = countsOf(bands, reposOf(scale), 3 * scale.records)
    const warming = [...countsOf([SMALL], scale.smallRepos / 4, Infinity), scale.records / 10]
    const { ours, plain } = await bothServers(
      stage,
      { ...scale, rounds: scale.fewRounds },
      (server) => backfill(stage, server, counts),
      (server) => backfill(stage, server, warming),
    )
    const work = `Cold backfill, ${count(counts.length)} repos ${what}`
    report.own(work, ours, '/s')
    if (!stage.hasPeers) return
    report.row(work, {
      ours: `${figure(ours)}/s`,
      peer: `plain build: ${figure(plain)}/s`,
      value: ours / plain,
      least,
    })
  }
}

export const small = backfillRow('under 10 KiB', [SMALL], (scale) => scale.smallRepos, 3)
export const mix = backfillRow('of mixed sizes', MIX, (scale) => scale.mixedRepos, 10)

export async function reference({ report, scale, stage }) {
  const records = scale.records / 10
  const { pds, account, expected } = await stage.once('pds', async (lasting) => {
    const pds = await lasting.start(startReference())
    const account = await pds.createAccount('sample-repo.test', accountRecords(1, records))
    return {
      pds,
      account,
      expected: plainStarLite(await atprotoWalk((await stage.fetch(pds, account, '', {})).body)),
    }
  })
  const gateway = await stage.gateway([], pds.plcUrl)
  const through = async () => {
    for (const path of filesUnder(gateway.cacheDir)) rmSync(path)
    const response = await stage.fetch(gateway, account, '', ZSTD)
    if (!response.headers['cache-status'].includes('miss')) throw new Error('the request was not cold')
    return response.check([expected])
  }
  const direct = (headers) => async () => (await stage.fetch(pds, account, '', headers)).ms
  await through()
  const times = await medians(2 * scale.rounds + 1, {
    through,
    ...(stage.hasPeers && {
      uncompressed: direct({}),
      compressed: direct({ 'accept-encoding': 'zstd, br, gzip' }),
    }),
  })
  const work = `Cold request to the reference PDS, ${count(records)} records`
  report.own(work, times.through, ' ms')
  if (!stage.hasPeers) return
  for (const how of ['compressed', 'uncompressed']) {
    report.row(work, {
      ours: ms(times.through),
      peer: `its CAR directly, ${how}: ${ms(times[how])}`,
      value: times.through / times[how],
      most: 1.3,
    })
  }
}

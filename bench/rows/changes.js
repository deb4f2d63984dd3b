// What a change costs: against the reference PDS, and on a very large repo.
import { readFileSync, rmSync } from 'node:fs'
import { zstdDecompressSync } from 'node:zlib'
import { RepoClient } from '../../src/index.ts'
import { seeded } from '../../test/support/random.js'
import { accountRecords, tidOf } from '../../test/support/records.js'
import { startReference } from '../../test/support/reference.js'
import { startCar } from '../../test/support/stand-in.js'
import { filesUnder, temporaryFolder } from '../../test/support/system.js'
import { heldBy } from '../../test/support/writer.js'
import { median } from '../support/measure.js'
import { count, ms } from '../support/report.js'
import { accountWith, assertSame, forgetTree, withOneUpdate } from '../support/trees.js'
import { memoryRow } from './memory.js'
import { metricOf } from '../../test/support/relay.js'

async function expecting(status, fetching) {
  const response = await fetching
  if (!response.headers['cache-status'].endsWith(status)) throw new Error(`the request was not ${status}`)
  return response
}

export async function changes({ report, scale, stage }) {
  const { pds, records, account, random } = await stage.once('pds', async (lasting) => {
    const pds = await lasting.start(startReference())
    const records = [...accountRecords(1, scale.patchedRecords)]
    return { pds, records, account: await pds.createAccount('sample-repo.test', records), random: seeded(1) }
  })
  const gateway = await stage.gateway(['--max-staleness', 0], pds.plcUrl)
  const client = new RepoClient({ gateway: gateway.url, plcUrl: pds.plcUrl })
  const file = `${(await stage.start(temporaryFolder())).path}/repo.star-lite.zst`
  const whole = await client.download(account.did, file)
  const likes = records.filter(([key]) => key.startsWith('app.bsky.feed.like/'))
  const scattered = scale.patchedRecords / 50

  /** Medians of a patch after `size` new likes, of the cold request, and of their bytes. */
  async function measure(size) {
    const runs = []
    while (runs.length < scale.rounds) {
      const like = () => [
        `app.bsky.feed.like/${tidOf(1.7e15 + random.below(records.length * 5e7))}`,
        { ...random.pick(likes)[1], n: random.below(1e9) },
      ]
      await account.write(Array.from({ length: size }, like))
      const before = await metricOf(gateway, 'upstream_bytes_total')
      const patched = await expecting('patched', stage.fetch(gateway, account))
      const fromPds = (await metricOf(gateway, 'upstream_bytes_total')) - before
      const { received } = await client.download(account.did, file)
      for (const path of filesUnder(gateway.cacheDir)) rmSync(path)
      const cold = await expecting('miss', stage.fetch(gateway, account))
      const expected = runs.length === 0 ? (await heldBy(pds, account.did)).starLite : cold.decoded()
      assertSame(zstdDecompressSync(readFileSync(file)), [expected], "the client's file")
      runs.push({ patched: patched.check([expected]), cold: cold.ms, fromPds, received })
    }
    return (key) => median(runs.map((run) => run[key]))
  }

  for (const [size, work] of [
    [1, 'One write'],
    [scattered, `${count(scattered)} scattered writes`],
  ]) {
    const of = await measure(size)
    const name = `${work} to ${count(records.length)} records`
    const bytes = (key) => ({
      ours: `${count(of(key))} B`,
      value: of(key) / 1000,
      unit: ' KB',
      most: size === 1 ? 10 : undefined,
    })
    report.own(`${name}: the gateway's answer`, of('patched'), ' ms')
    report.row(`${name}: bytes from the reference PDS`, bytes('fromPds'))
    report.row(`${name}: bytes to a client`, {
      ...bytes('received'),
      peer: `the whole repo: ${count(whole.received)} B`,
    })
    report.row(`${name}: the gateway's answer`, {
      ours: ms(of('patched')),
      peer: `its cold request: ${ms(of('cold'))}`,
      value: of('cold') / of('patched'),
      least: size === 1 ? 4 : undefined,
    })
  }
  await client.close()
}

export async function hugePatch({ report, scale, stage }) {
  const size = scale.hugeRecords
  const gateway = await stage.gateway(['--max-staleness', 0, '--max-memory', '256MiB'])
  const account = await accountWith(size)
  const cold = await stage.cold(gateway, account)
  const next = await withOneUpdate(account)
  stage.upstream.host(next, { body: null, getRepo: (response) => startCar(response).end(next.diff) })
  const patched = (await expecting('patched', stage.fetch(gateway, account))).check(next.starLite)
  const work = `One write to ${count(size)} records, \`--max-memory 256MiB\``
  report.own(work, patched, ' ms')
  report.row(work, {
    ours: ms(patched),
    peer: `its cold request, on loopback: ${ms(cold)}`,
    value: cold / patched,
  })
  memoryRow(report, 'for that patch', gateway, 256)
  forgetTree(size)
}

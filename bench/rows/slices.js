// One collection of a held snapshot, with its proof.
import assert from 'node:assert/strict'
import { verifyRecords } from '@atproto/repo'
import { readRecords } from '../../src/index.ts'
import { inCollections } from '../../test/support/repo.js'
import { medians } from '../support/measure.js'
import { count, ms } from '../support/report.js'
import { accountWith, sizeOf } from '../support/trees.js'

const FOLLOWS = 'app.bsky.graph.follow'

/** Fetches the follows, verifies them, and gives the response with their keys. */
export async function sliceOf(stage, gateway, account, format) {
  const response = await stage.fetch(gateway, account, `accept=${format}&collection=${FOLLOWS}`)
  const proof = format === 'star-lite' ? {} : { signingKey: account.signingKey, collections: [FOLLOWS] }
  const keys = await Array.fromAsync(readRecords(response.decoded(), proof), ({ key }) => key)
  return { ...response, keys }
}

export async function slices({ report, scale, stage }) {
  const gateway = await stage.gateway(['--max-staleness', '1h'])
  const name = `${count(scale.records)} records`
  const held = async (use) => {
    const account = await accountWith(scale.records)
    const { calls } = stage.host(account)
    await stage.fetch(gateway, account)
    const result = await use(account)
    assert.equal(calls.getRepo, 1, 'a held snapshot was downloaded again')
    return result
  }

  await held(async (account) => {
    const expected = account.keys().filter((key) => inCollections(key, [FOLLOWS]))
    const rows = []
    for (const format of ['car', 'star-l0', 'star-lite']) {
      const { keys, body, decoded } = await sliceOf(stage, gateway, account, format)
      assert.deepEqual(keys, expected)
      rows.push([format, count(decoded().length), count(body.length)])
      if (format !== 'car') continue
      assert.equal((await verifyRecords(decoded(), account.did, account.signingKey)).length, keys.length)
      report.row(`Follows of ${name}, as uncompressed CAR`, {
        ours: count(decoded().length),
        peer: `the whole CAR: ${count(sizeOf(account.exported))}`,
        value: decoded().length / sizeOf(account.exported),
        most: 0.125,
      })
    }
    report.table(
      `The ${count(expected.length)} follows of ${name}`,
      ['Format', 'Bytes', 'Under zstd'],
      rows,
      false,
    )
  })

  const { slice, whole } = await medians(scale.rounds, {
    slice: () => held(async (account) => (await sliceOf(stage, gateway, account, 'car')).ms),
    whole: () =>
      held(async (account) => (await stage.fetch(gateway, account, 'accept=car')).check(account.car)),
  })
  report.own(`A slice of a held snapshot of ${name}`, slice, ' ms')
  report.own(`A held snapshot of ${name} as CAR`, whole, ' ms')
  report.row('Slicing them from a held snapshot, with no download', {
    ours: ms(slice),
    peer: `a full CAR conversion: ${ms(whole)}`,
    value: slice / whole,
    most: 1,
  })
}

// The format core on one thread, from a buffer, against the two JavaScript libraries, the Rust crate, and SHA-256 alone.
import assert from 'node:assert/strict'
import { verifyRepo } from '../../src/index.ts'
import { blocksOf, convert } from '../../test/support/format.js'
import { LACKS } from '../../test/support/peers.js'
import { startContender, startCrate } from '../support/contender.js'
import { medians } from '../support/measure.js'
import { atcuteWalk, atprotoWalk, plainStarLite } from '../support/peers.js'
import { figure, ms } from '../support/report.js'
import { assertSame } from '../support/trees.js'

async function checkOutputs({ name, car, signingKey }) {
  const walked = await atprotoWalk(car)
  const starLite = plainStarLite(walked)
  assertSame(await convert(car, 'star-lite', { signingKey }), [starLite], name)
  assert.equal((await verifyRepo(starLite, { signingKey })).records, walked.records.length)
  const bytes = walked.records.reduce((total, [, record]) => total + record.length, 0)
  assert.deepEqual(atcuteWalk(car), { records: walked.records.length, bytes })
  const back = await convert(starLite, 'car')
  assertSame(plainStarLite(await atprotoWalk(back)), [starLite], `${name} as CAR`)
  assertSame((await blocksOf(back))[0].bytes, [walked.commit], `the first block of ${name} as CAR`)
  return starLite
}

export async function transcode({ report, scale, stage, inputs }) {
  const floors = []
  for (const input of inputs) {
    const { name, car, signingKey } = input
    const starLite = await stage.once(name, () => checkOutputs(input))
    const start = async (work, bytes) =>
      (await stage.start(startContender(stage.build, work, bytes, signingKey, scale.repeatFor))).measure
    const crate = async (work, bytes) => (await stage.start(startCrate(work, bytes, scale.repeatFor))).measure
    const hasCrate = stage.hasPeers && !LACKS.crate
    const times = await medians(scale.rounds, {
      toStarLite: await start('toStarLite', car),
      verify: await start('verify', starLite),
      toCar: await start('toCar', starLite),
      ...(stage.hasPeers && {
        atcute: await start('atcute', car),
        atproto: await start('atproto', car),
        hashCar: await start('sha256', car),
        hashStarLite: await start('sha256', starLite),
      }),
      ...(hasCrate && {
        crateToStarLite: await crate('toStarLite', car),
        crateVerify: await crate('verify', starLite),
        crateToCar: await crate('toCar', starLite),
      }),
    })
    report.own(`CAR → STAR-lite, ${name}`, times.toStarLite, ' ms')
    report.own(`Verify STAR-lite, ${name}`, times.verify, ' ms')
    report.own(`STAR-lite → CAR, ${name}`, times.toCar, ' ms')
    if (!stage.hasPeers) continue
    const against = (work, ours, peer, peerTime, least) =>
      report.row(`${work}, ${name}`, {
        ours: ms(ours),
        peer: `${peer}: ${ms(peerTime)}`,
        value: peerTime / ours,
        least,
      })
    against('CAR → STAR-lite', times.toStarLite, '`@atproto/repo`', times.atproto, 25)
    against('CAR → STAR-lite', times.toStarLite, '`@atcute/repo`', times.atcute, 2)
    against('Verify STAR-lite', times.verify, '`@atproto/repo`', times.atproto, 25)
    against('STAR-lite → CAR', times.toCar, '`@atproto/repo`', times.atproto, 15)
    if (hasCrate) {
      against('CAR → STAR-lite', times.toStarLite, 'the Rust crate', times.crateToStarLite, 1)
      against('Verify STAR-lite', times.verify, 'the Rust crate', times.crateVerify, 1)
      against('STAR-lite → CAR', times.toCar, 'the Rust crate', times.crateToCar, 1)
    } else report.unmeasured(`The Rust crate, ${name}`, LACKS.crate)

    const speed = (bytes, time) => bytes.length / time / 1000
    for (const [work, bytes, time, floor] of [
      ['CAR → STAR-lite', car, times.toStarLite, times.hashCar],
      ['Verify STAR-lite', starLite, times.verify, times.hashStarLite],
      ['STAR-lite → CAR', starLite, times.toCar, times.hashStarLite],
    ]) {
      floors.push([`${work}, ${name}`, figure(speed(bytes, time)), ms(floor), `${figure(time / floor)}×`])
    }
    report.bars.speeds ??= {
      title: `Reading a CAR of ${name} on one thread, MB/s`,
      bars: [
        { label: '@atproto/repo', value: speed(car, times.atproto) },
        { label: '@atcute/repo', value: speed(car, times.atcute) },
        { label: 'star-lite-gateway, verified', value: speed(car, times.toStarLite), ours: true },
      ],
    }
  }
  report.table(
    'Against one bulk SHA-256 of the input',
    ['Work', 'MB/s of input', 'SHA-256', 'Multiple of it'],
    floors,
    false,
  )
}

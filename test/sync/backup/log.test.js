import { readdirSync } from 'node:fs'
import { expect, test } from 'vitest'
import { auditLog, parseLog, signersOf } from '../../../src/format/account/plc-log.ts'
import { startLog } from '../../support/plc.js'
import { keypairOf } from '../../support/repo.js'
import { fixturePath, readFixture } from '../../support/shared.js'
import { describeWithShared } from '../../support/suite.js'

const verdictOn = (entries, did = entries[0].did) =>
  auditLog(did, entries).then(
    () => 'valid',
    ({ message }) => message,
  )

describeWithShared("the did:plc specification's logs", () => {
  const verdictsIn = async (folder) => {
    const names = readdirSync(fixturePath(`plc/${folder}`))
    const verdicts = await Promise.all(
      names.map((name) => verdictOn(parseLog(readFixture(`plc/${folder}/${name}`)))),
    )
    return Object.fromEntries(
      names.map((name, index) => [name.replace(/^log_(invalid_)?|\.json$/g, ''), verdicts[index]]),
    )
  }

  test('pass if they are valid', async () => {
    expect(Object.values(await verdictsIn('valid'))).toEqual(Array(10).fill('valid'))
  })

  test('fail, each for its own reason, if they are not', async () => {
    const [encoding, unsigned] = [/1 .*not 64 bytes in plain base64url/, /1 .*no low-S/].map((pattern) =>
      expect.stringMatching(pattern),
    )
    expect(await verdictsIn('invalid')).toEqual({
      nullification_reused_key: expect.stringMatching(/3 .*without a rotation key of higher priority/),
      nullification_too_slow: expect.stringMatching(/3 .*more than 72 hours/),
      sig_b64_newline: encoding,
      sig_b64_padding_bits: encoding,
      sig_b64_padding_chars: encoding,
      sig_der: unsigned,
      sig_k256_high_s: unsigned,
      sig_p256_high_s: unsigned,
      update_nullified: expect.stringMatching(/5 .*has been nullified/),
      update_tombstoned: expect.stringMatching(/3 .*follows a tombstone/),
    })
  })
})

test('a log is refused for another DID, with a false label, or with an operation by a key that was dropped', async () => {
  const [log, other] = [await startLog(1), await startLog(2)]
  await log.add({ rotationKeys: [] })
  expect(await verdictOn(log.entries)).toBe('valid')
  expect(await verdictOn(log.entries, other.did)).toContain('is not that of')
  expect(await verdictOn(log.entries.map((entry) => ({ ...entry, did: other.did })))).toContain(
    'does not hash to the DID',
  )
  expect(await verdictOn(log.entries.with(1, { ...log.entries[1], nullified: true }))).toContain(
    'wrong about whether',
  )
  await log.add()
  expect(await verdictOn(log.entries)).toMatch(/3 .*no low-S signature by a rotation key/)
})

test('each signing key has its standing, and the time of its last retirement', async () => {
  const log = await startLog(1)
  await log.add({ keySeed: 2 })
  await log.add({ keySeed: 1 })
  await log.add({ keySeed: 9 })
  const recovery = await log.add({ keySeed: 3, after: 2, priority: 0 })
  const tombstone = await log.add({ type: 'plc_tombstone' })
  const keyOf = async (seed) => (await keypairOf(seed)).did()
  expect(await verdictOn(log.entries)).toBe('valid')
  expect(signersOf(log.entries)).toEqual([
    { key: await keyOf(3), standing: 'last', retiredAt: tombstone.createdAt },
    { key: await keyOf(1), standing: 'retired', retiredAt: recovery.createdAt },
    { key: await keyOf(2), standing: 'retired', retiredAt: log.entries[2].createdAt },
    { key: await keyOf(9), standing: 'nullified' },
  ])
})

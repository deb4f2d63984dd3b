// The addon for k256 against OpenSSL, which is what runs where the addon cannot.
import { expect, test } from 'vitest'
import { k256Addon } from '../../src/format/account/k256-addon.ts'
import { ROOT } from '../support/command.js'
import { seeded } from '../support/random.js'
import { keypairOf } from '../support/repo.js'
import { hasShared, readFixture } from '../support/shared.js'
import { run } from '../support/system.js'
import { base58btc } from 'multiformats/bases/base58'

const ORDER = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n
const bytesOf = (number) => Buffer.from(number.toString(16).padStart(64, '0'), 'hex')
const numberOf = (bytes) => BigInt(`0x${Buffer.from(bytes).toString('hex')}`)

/** Each is a key, a message, a signature, and whether that holds. The good ones come first, to have the addon loaded. */
async function cases() {
  const random = seeded(0x519)
  const [good, bad] = [[], []]
  for (let seed = 0; seed < 40; seed++) {
    const [keypair, message] = [await keypairOf(seed), random.bytes(random.below(300))]
    const [key, signature] = [keypair.did(), Buffer.from(await keypair.sign(message))]
    const [r, s] = [signature.subarray(0, 32), signature.subarray(32)]
    const flipped = Buffer.from(signature)
    flipped[random.below(64)] ^= 1 << random.below(8)
    const edge = bytesOf(random.pick([0n, ORDER, ORDER + 1n, 2n ** 256n - 1n]))
    const anyPoint = Uint8Array.of(0xe7, 1, random.pick([0, 2, 3, 4]), ...random.bytes(32))
    good.push([key, message, signature, true])
    bad.push(
      [key, message, flipped, false],
      [key, Buffer.concat([message, Buffer.of(0)]), signature, false],
      [key, message, Buffer.concat([r, bytesOf(ORDER - numberOf(s))]), false],
      [key, message, Buffer.concat([edge, s]), false],
      [key, message, Buffer.concat([r, edge]), false],
      [`did:key:${base58btc.encode(anyPoint)}`, message, signature, false],
    )
  }
  const vectors = hasShared ? JSON.parse(readFixture('interop/signature-fixtures.json')) : []
  const interop = vectors.map(({ publicKeyDid, messageBase64, signatureBase64, validSignature }) => [
    publicKeyDid,
    Buffer.from(messageBase64, 'base64'),
    Buffer.from(signatureBase64, 'base64'),
    validSignature,
  ])
  return [...good, ...bad, ...interop]
}

/** The fault of each case, and whether the addon was loaded by the end. */
async function faultsIn(all, flags) {
  const script = `
    import { createRequire } from 'node:module'
    import { json } from 'node:stream/consumers'
    import { signatureFault } from './src/format/account/signature.ts'
    const faults = []
    for (const [key, message, signature] of await json(process.stdin))
      faults.push((await signatureFault(key, Buffer.from(message), Buffer.from(signature))) ?? null)
    const hasAddon = Object.keys(createRequire(import.meta.url).cache).some((path) => /secp256k1.*\\.node$/.test(path))
    console.log(JSON.stringify({ faults, hasAddon }))`
  const options = { cwd: ROOT, input: JSON.stringify(all) }
  return JSON.parse(
    (await run(process.execPath, [...flags, '--input-type=module', '-e', script], options)).text,
  )
}

test('both ways of checking give the same verdict, for the same reason', async () => {
  const all = await cases()
  const [withAddon, without] = await Promise.all([faultsIn(all, []), faultsIn(all, ['--no-addons'])])
  expect([withAddon.hasAddon, without.hasAddon]).toEqual([k256Addon() !== undefined, false])
  expect(without.faults.map((fault) => fault === null)).toEqual(all.map((each) => each[3]))
  expect(withAddon.faults).toEqual(without.faults)
})

test.runIf(process.platform === 'linux' && process.arch === 'x64')(
  'the addon installs with no compiler',
  () => {
    expect(k256Addon()).toBeDefined()
  },
)

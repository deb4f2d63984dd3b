// Backups of the reference PDS, and the guide's restore into a second one.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { readCarWithRoot, verifyRepo } from '@atproto/repo'
import { RateLimiter } from '@atproto/xrpc-server'
import { expect, onTestFinished, test, vi } from 'vitest'
import { cidsOf, flipByte, postsOf } from './support.js'
import { blobOf } from '../../support/blobs.js'
import { BIN, ROOT } from '../../support/command.js'
import { folderWith } from '../../support/folder.js'
import { accountRecords } from '../../support/records.js'
import { PASSWORD, startReference } from '../../support/reference.js'
import { keypairOf } from '../../support/repo.js'
import { describeWith, expectBytes, scoped } from '../../support/suite.js'
import { run } from '../../support/system.js'

/** Straight into the PDS's store, which is many times quicker than a call for each. */
async function store(pds, did, blobs) {
  await pds.ctx.actorStore.transact(did, async ({ repo: { blob } }) => {
    for (const { bytes, link } of blobs) {
      const metadata = await blob.uploadBlobAndGetMetadata(Readable.from([bytes]), link.mimeType)
      // The PDS takes some random bytes for another type.
      await blob.trackUntetheredBlob({ ...metadata, mimeType: link.mimeType })
    }
  })
}

const asJson = (blobs) => blobs.map(({ link }) => ({ ...link, ref: { $link: String(link.ref) } }))

/** The limits stay as they are, but once one has been spent its window has only two seconds left. */
function shortenWindows() {
  const seen = { spent: 0, refused: 0 }
  const { consume } = RateLimiter.prototype
  const spy = vi
    .spyOn(RateLimiter.prototype, 'consume')
    .mockImplementation(async function (context, options) {
      const status = await consume
        .call(this, context, options)
        .catch((error) => (seen.refused++, Promise.reject(error)))
      if (status?.remainingPoints !== 0) return status
      seen.spent++
      await this.limiter.set(this.calcKey(context), status.consumedPoints, 2)
      // The header is in whole seconds, rounded down.
      return { ...status, msBeforeNext: 3000 }
    })
  onTestFinished(() => spy.mockRestore())
  return seen
}

test('3,500 blobs come within the rate limit, prove themselves offline, and any changed byte is named', async () => {
  const limits = shortenWindows()
  const pds = await startReference({ rateLimitsEnabled: true })
  const blobs = Array.from({ length: 3500 }, (_, seed) => blobOf(seed + 1, 200))
  const { cwd, command } = await folderWith({}, pds.plcUrl)
  let did
  try {
    const account = await pds.createAccount('many-images.test')
    did = account.did
    await store(pds, did, blobs)
    const albums = Array.from({ length: 35 }, (_, n) => blobs.slice(100 * n, 100 * n + 100))
    await account.write(
      albums.map((album, n) => [`a.b.c/album${n}`, { title: `Album ${n}`, images: asJson(album) }]),
    )

    const first = await command(`backup dir ${did}`)
    expect([first.code, limits], first.stderr).toEqual([0, { spent: 1, refused: 0 }])
    expect(first.stderr).toContain('3,500 blobs fetched')

    const [calls, sent] = [pds.calls.length, pds.bytesSent()]
    expect((await command('backup dir')).stderr).toContain('1 unchanged')
    expect(pds.calls.slice(calls).filter((call) => call.includes('getBlob'))).toEqual([])
    expect(pds.bytesSent() - sent).toSatisfy((bytes) => bytes > 1000 && bytes < 10_000)
  } finally {
    await pds.stop()
  }

  const name = did.replaceAll(':', '-')
  expect(readdirSync(join(cwd, 'dir/blobs', name)).sort()).toEqual(cidsOf(...blobs))
  expect(await command('verify dir --offline')).toMatchObject({
    code: 0,
    stderr: '',
    text: expect.stringContaining('OK, 3,500 blobs'),
  })
  const inRecord = (path) => {
    const bytes = zstdDecompressSync(readFileSync(path))
    bytes[bytes.indexOf('Album 7')] ^= 1
    writeFileSync(path, zstdCompressSync(bytes))
  }
  for (const [file, change] of [
    [`dir/blobs/${name}/${blobs[1234].cid}`, flipByte],
    [`dir/${name}.star-lite.zst`, inRecord],
    [`dir/identity/${name}.json`, flipByte],
  ]) {
    const before = readFileSync(join(cwd, file))
    change(join(cwd, file))
    expect(await command('verify dir --offline')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`${file}: FAILED`),
    })
    writeFileSync(join(cwd, file), before)
  }
}, 600_000)

test('a backup verifies before, during and after a move to another PDS', async () => {
  const old = await scoped(startReference())
  const home = await scoped(startReference({ plcUrl: old.plcUrl }))
  const account = await old.createAccount('moving-account.test')
  const { did } = account
  const blobs = [blobOf(1), blobOf(2)]
  await store(old, did, blobs)
  await account.write(postsOf(asJson(blobs).map((link) => ({ link }))))
  const { command } = await folderWith({}, old.plcUrl)
  expect((await command(`backup dir ${did}`)).code).toBe(0)
  // The blobs are left behind, and the repo is under the old key until its next write.
  const agent = await home.adopt(account, old)
  expect([(await command('backup dir')).code, (await command('verify dir --offline')).code]).toEqual([1, 0])
  await agent.com.atproto.repo.deleteRecord({ repo: did, collection: 'a.b.c', rkey: '0' })
  expect((await command('backup dir')).code).toBe(0)
  const { code, text } = await command('verify dir --offline')
  const [current, kept] = text.match(/did:key:\w+/g)
  expect([code, kept, current === kept, text]).toEqual([
    0,
    account.signingKey,
    false,
    expect.stringContaining('OK, 2 blobs'),
  ])
})

describeWith(['curl', 'jq'], "the guide's restore", () => {
  test('gives a second PDS every record and every blob, after a change of key', async () => {
    const old = await scoped(startReference())
    const home = await scoped(startReference({ plcUrl: old.plcUrl }))
    const { did, write, agent } = await old.createAccount('sample-repo.test', accountRecords(1, 300))
    // More than a page of the missing ones.
    const [deleted, ...blobs] = Array.from({ length: 121 }, (_, seed) => blobOf(seed + 1, 200))
    await store(old, did, [deleted, ...blobs])
    await write(postsOf(asJson([deleted, ...blobs]).map((link) => ({ link }))))
    const { cwd, env, command } = await folderWith({}, old.plcUrl)
    expect((await command(`backup backups ${did}`)).code).toBe(0)
    await old.rotateKey(
      did,
      await keypairOf('another').then((keypair) => Object.assign(keypair, { exportable: true })),
    )
    await agent.com.atproto.repo.deleteRecord({ repo: did, collection: 'a.b.c', rkey: '0' })
    expect((await command('backup backups')).code).toBe(0)
    expect((await command('verify backups')).text.match(/: OK/g)).toHaveLength(4)

    const [section] = /^### Restore[^]*?^## /m.exec(readFileSync(`${ROOT}docs/guide.md`, 'utf8'))
    const [, script, name] = /```sh\n(# (\S+)\n[^]*?)```/.exec(section)
    writeFileSync(join(cwd, name), script)
    const steps = section.match(/(?<=^\$ ).*/gm)
    const variables = { DID: did, PDS: old.url, NEW_PDS: home.url, PASSWORD }
    const lines = ['set -eo pipefail', `star-lite() { '${process.execPath}' '${BIN}' "$@"; }`, ...steps]
    const { code, text, stderr } = await run('bash', ['-c', lines.join('\n')], {
      cwd,
      env: { ...env, ...variables },
    })
    expect([code, text.trimEnd().split('\n').at(-1)], stderr).toEqual([0, '{"blobs":[]}'])

    const headers = { authorization: `Bearer ${readFileSync(join(cwd, 'new.token'), 'utf8').trim()}` }
    const fetchFrom = async ({ url }, query, init) =>
      Buffer.from(await (await fetch(`${url}/xrpc/com.atproto.sync.${query}`, init)).arrayBuffer())
    const recordsAt = async (pds, init) => {
      const { root, blocks } = await readCarWithRoot(await fetchFrom(pds, `getRepo?did=${did}`, init))
      return (await verifyRepo(blocks, root, did)).creates.map(
        ({ collection, rkey, cid }) => `${collection}/${rkey} ${cid}`,
      )
    }
    const restored = await recordsAt(home, { headers })
    expect([restored.length, restored]).toEqual([420, await recordsAt(old)])
    for (const { cid, bytes } of blobs)
      expectBytes(await fetchFrom(home, `getBlob?did=${did}&cid=${cid}`, { headers }), bytes)
    // What was deleted is not uploaded again.
    expect(
      await (await fetch(`${home.url}/xrpc/com.atproto.server.checkAccountStatus`, { headers })).json(),
    ).toMatchObject({ expectedBlobs: 120, importedBlobs: 120 })
  }, 300_000)
})

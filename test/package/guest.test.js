// The packed package in a project that had the protocol's own packages first, and so holds several copies of some.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { postsOf, prepare } from '../sync/backup/support.js'
import { blobOf } from '../support/blobs.js'
import { ROOT } from '../support/command.js'
import { expectBytes } from '../support/suite.js'
import { temporaryFolder } from '../support/system.js'
import { packed, succeed } from './support.js'

const { path: cwd, stop } = temporaryFolder()
const { devDependencies } = JSON.parse(readFileSync(`${ROOT}package.json`))
const pinned = (name) => `${name}@${devDependencies[name]}`
const node = (...args) => succeed(process.execPath, args, { cwd })

afterAll(stop)
beforeAll(async () => {
  writeFileSync(join(cwd, 'package.json'), '{"type":"module"}')
  await succeed('npm', ['install', ...['@atproto/api', '@atproto/repo', '@types/node'].map(pinned)], { cwd })
  await succeed('npm', ['install', await packed(cwd)], { cwd })
}, 1_200_000)

const TYPED = {
  'node.ts': `
    import { readRecords, RepoClient } from 'star-lite-gateway'
    export const complete: number = (await new RepoClient().backup('dir', { accounts: [] })).complete
    for await (const { key } of readRecords(new Uint8Array())) key satisfies string`,
  'web.ts': `
    import { fetchRecords } from 'star-lite-gateway/browser'
    import { verifyRepo } from 'star-lite-gateway/format'
    export const records: number = (await verifyRepo(new Uint8Array())).records
    for await (const { key } of fetchRecords('did:web:a.test')) key satisfies string`,
}

test('the types of all three entry points compile with --strict and no skipLibCheck', async () => {
  for (const [name, text] of Object.entries(TYPED)) writeFileSync(join(cwd, name), text)
  const tsc = (flags) =>
    node(
      `${ROOT}node_modules/typescript/lib/tsc.js`,
      ...`--strict --noEmit --target es2022 ${flags}`.split(' '),
    )
  expect(await tsc('--module nodenext --lib es2022 --types node node.ts web.ts')).toBe('')
  expect(await tsc('--module esnext --moduleResolution bundler --lib es2022,dom web.ts')).toBe('')
})

test('a record with a link is read, and its blob is backed up', async () => {
  const fromOurs = createRequire(join(cwd, 'node_modules/star-lite-gateway/package.json'))
  const copyUsedBy = ({ resolve }) =>
    resolve
      .paths('multiformats')
      .map((folder) => join(folder, 'multiformats'))
      .find(existsSync)
  const fromDecoder = createRequire(join(cwd, 'node_modules/@ipld/dag-cbor/package.json'))
  expect(copyUsedBy(fromDecoder)).not.toBe(copyUsedBy(fromOurs))

  const picture = blobOf(1)
  const world = await prepare(postsOf({ picture }), [picture])
  const script = `
    import { recordToJson } from 'star-lite-gateway/format'
    import { RepoClient } from 'star-lite-gateway'
    const client = new RepoClient({ plcUrl: '${world.directory.url}', allowPrivateUpstreams: true })
    const [record] = await Array.fromAsync(client.records('${world.did}'))
    const { complete } = await client.backup(${JSON.stringify(world.dir)}, { accounts: ['${world.did}'] })
    await client.close()
    console.log(JSON.stringify([record.value, recordToJson(record.bytes), complete]))`
  const value = { image: { ...picture.link, ref: { $link: picture.cid } } }
  expect(JSON.parse(await node('--input-type=module', '-e', script))).toEqual([value, value, 1])
  expectBytes(readFileSync(world.path.blob(picture)), picture.bytes)
})

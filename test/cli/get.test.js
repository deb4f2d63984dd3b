import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { RepoClient } from '../../src/index.ts'
import { parseInvocation } from '../../src/cli/arguments.ts'
import { serve } from '../../src/cli/serve.ts'
import { starLite } from '../support/command.js'
import { convert, flipped } from '../support/format.js'
import { inCollections, makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectBytes, scoped, scratchFolder, setUp } from '../support/suite.js'

const repo = await makeRepo({ count: 300 })
const { did } = repo
const follows = repo.leaves.filter(({ key }) => inCollections(key, ['app.bsky.graph.follow']))

async function prepare() {
  const { upstream, gateway } = await setUp()
  const cwd = await scratchFolder()
  const command = (...args) => starLite([...args, '--plc-url', upstream.url], { cwd })
  return { upstream, gateway, cwd, command, account: upstream.host(repo) }
}

test('get saves from the PDS under the name that the gateway would give, and verify resolves its key', async () => {
  const { command, cwd } = await prepare()
  expect((await command('get', ` https://bsky.app/profile/${did} `, '--allow-private-upstreams')).code).toBe(
    0,
  )
  const name = `${did.replaceAll(':', '-')}@${repo.rev}.star-lite.zst`
  expectBytes(zstdDecompressSync(readFileSync(join(cwd, name))), repo.starLite())
  expect((await command('verify', name)).text).toContain(
    `${repo.signingKey}, the account's current key at 127.0.0.1`,
  )
})

test('get guards the PDS address unless told not to', async () => {
  const { command, account } = await prepare()
  expect(await command('get', did)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('ForbiddenUpstream'),
  })
  expect(account.calls.getRepo).toBe(0)
})

test('get --gateway fetches whole repos and slices, and the slice comes with its proof', async () => {
  const { command, gateway } = await prepare()
  const viaGateway = async (...args) =>
    (await command('get', did, '--gateway', gateway.url, '-o', '-', ...args)).stdout
  expectBytes(await viaGateway('--to', 'car'), repo.car())
  expectBytes(await viaGateway('--collection', 'app.bsky.graph.follow'), repo.starLiteSlice(follows))
  expect(gateway.logs.findLast(({ msg }) => msg === 'request').format).toBe('car')
})

test.each([
  ['a changed record', async () => flipped(repo.starLite(), -1), 'InvalidRepo'],
  ['its own signature', async () => (await makeRepo({ keySeed: 2 })).starLite(), 'InvalidSignature'],
  ['no commit', async () => repo.starLiteSlice(follows), 'InvalidRepo'],
  ['a slice', () => convert(repo.car(), 'car', { collections: ['app.bsky.graph.follow'] }), 'InvalidRepo'],
])('get does not trust a gateway that sends %s', async (_name, bodyOf, error) => {
  const { command, cwd } = await prepare()
  const liar = await scoped(startStandIn())
  liar.host(repo, { body: await bodyOf() })
  expect(await command('get', did, '--gateway', liar.url)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(error),
  })
  expect(readdirSync(cwd)).toEqual([])
})

test('RepoClient follows a key rotation, and names an account error', async () => {
  const upstream = await scoped(startStandIn())
  const client = new RepoClient({ plcUrl: upstream.url, gateway: upstream.url })
  await scoped({ stop: () => client.close() })
  for (const keySeed of [1, 2]) {
    upstream.host(await makeRepo({ count: 7, keySeed }))
    expect(await Array.fromAsync(client.records(did))).toHaveLength(7)
  }
  await expect(client.records('did:plc:unknown').next()).rejects.toMatchObject({
    name: 'GatewayError',
    code: 'RepoNotFound',
  })
})

test('a flag beats its variable, and values take units', () => {
  const env = {
    STAR_LITE_PORT: '1',
    STAR_LITE_CACHE_SIZE: '1.5GiB',
    STAR_LITE_ALLOW_PRIVATE_UPSTREAMS: 'true',
    STAR_LITE_RELAY_URL: '',
  }
  const args =
    '--port 2 --max-staleness 90 --upstream-timeout=5min --max-record-size 2000 --trust-proxy 10.0.0.0/8'.split(
      ' ',
    )
  expect(parseInvocation(serve, args, env).options).toMatchObject({
    port: 2,
    cacheSize: 1.5 * 2 ** 30,
    allowPrivateUpstreams: true,
    relayUrl: undefined,
    maxStaleness: 90_000,
    upstreamTimeout: 300_000,
    maxRecordSize: 2000,
    trustProxy: ['10.0.0.0/8'],
  })
  expect(parseInvocation(serve, ['--trust-proxy', '--port', '2'], {}).options).toMatchObject({
    trustProxy: 1,
    allowPrivateUpstreams: false,
  })
  expect(() => parseInvocation(serve, [], { STAR_LITE_WORKERS: 'many' })).toThrow('STAR_LITE_WORKERS takes')
})

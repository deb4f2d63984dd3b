import { connect } from 'node:net'
import { buffer } from 'node:stream/consumers'
import { brotliCompressSync, gzipSync, zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { afterAll, describe, expect, test } from 'vitest'
import { clientOf } from '../../routes/rate-limit.ts'
import { repoPath } from '../support/command.js'
import { startGateway } from '../support/gateway.js'
import { inCollections, makeRepo } from '../support/repo.js'
import { CAR, STAR_LITE, startCar, startStandIn } from '../support/stand-in.js'
import { expectBytes, expectError, expectRepo, setUp } from '../support/suite.js'
import { until } from '../support/system.js'

const STAR_L0 = 'application/vnd.atproto.star'
const repo = { ...(await makeRepo({ count: 400 })), handle: 'alice.example' }
const { did } = repo
const upstream = await startStandIn()
const account = upstream.host(repo)
const handles = { 'alice.example': did, 'impostor.example': did }
const gateway = await startGateway(upstream.url, {
  maxStaleness: '1h',
  contact: 'ops@example.com',
  resolveHandle: async (handle) => handles[handle],
})
afterAll(() => Promise.all([gateway.stop(), upstream.stop()]))

describe('negotiation', () => {
  test.each([
    [undefined, STAR_LITE],
    ['*/*', STAR_LITE],
    ['application/json', STAR_LITE],
    [CAR, CAR],
    ['Application/VND.ipld.car; version=1', CAR],
    [STAR_L0, STAR_L0],
    [`${STAR_LITE}, ${CAR};q=0.5`, STAR_LITE],
    [`${STAR_LITE};q=0.4, ${CAR};q=0.5`, CAR],
    [`${CAR}, ${STAR_LITE}`, STAR_LITE],
    [`*/*, ${CAR};q=0.1`, CAR],
    [`${STAR_LITE};q=0, */*`, CAR],
  ])('Accept: %s gives %s', async (accept, type) => {
    expect((await gateway.getRepo(did, '', accept ? { accept } : {})).headers['content-type']).toBe(type)
  })

  test.each([
    [undefined, undefined],
    ['gzip, deflate, br, zstd', 'zstd'],
    ['gzip, br', 'br'],
    ['gzip', 'gzip'],
    ['zstd;q=0.5, gzip', 'gzip'],
    ['*, zstd;q=0', 'br'],
    ['deflate', undefined],
  ])('Accept-Encoding: %s gives %s', async (header, coding) => {
    const response = await gateway.getRepo(did, '', header ? { 'accept-encoding': header } : {})
    expect(response.headers['content-encoding']).toBe(coding)
    expectRepo(response, repo.starLite())
  })

  test('?accept wins over the header', async () => {
    expectRepo(await gateway.getRepo(did, 'accept=car', { accept: STAR_LITE }), repo.car())
  })

  test.each([
    { accept: '*/*;q=0' },
    { accept: `${STAR_LITE};q=0, ${CAR};q=0, ${STAR_L0};q=0` },
    { 'accept-encoding': '*;q=0' },
  ])('%j is a 406', async (headers) =>
    expectError(await gateway.getRepo(did, '', headers), 406, 'NotAcceptable'),
  )
})

test('a repo comes with the headers of the contract', async () => {
  const { headers, body } = await gateway.getRepo(did)
  expect(headers).toMatchObject({
    'content-disposition': `attachment; filename="${did.replaceAll(':', '-')}@${repo.rev}.star-lite"`,
    'content-length': String(body.length),
    'atproto-repo-rev': repo.rev,
    'accept-ranges': 'bytes',
    'access-control-allow-origin': '*',
    'x-content-type-options': 'nosniff',
    'cache-control': expect.stringMatching(/^public, max-age=\d+$/),
    vary: 'Accept, Accept-Encoding',
  })
  expect(account.headers).toMatchObject({
    accept: `${STAR_LITE}, ${CAR};q=0.5`,
    'accept-encoding': 'zstd, br, gzip',
    'user-agent': expect.stringMatching(/^star-lite-gateway\/[\d.]+ \(ops@example.com\)$/),
  })
})

test('a preflight lets a page send Range and If-Range', async () => {
  const asked = {
    origin: 'https://a.example',
    'access-control-request-method': 'GET',
    'access-control-request-headers': 'range,if-range',
  }
  const { status, headers } = await gateway.get(repoPath(did), asked, { method: 'OPTIONS' })
  expect([status, headers['access-control-allow-origin'], headers['access-control-allow-headers']]).toEqual([
    204,
    '*',
    'range,if-range',
  ])
})

test('HEAD has the headers of GET and no body', async () => {
  const head = await gateway.get(repoPath(did, 'accept=car'), {}, { method: 'HEAD' })
  const { headers } = await gateway.getRepo(did, 'accept=car')
  expect([head.body.length, head.headers['content-length'], head.headers.etag]).toEqual([
    0,
    headers['content-length'],
    headers.etag,
  ])
})

test('each format and coding has its own ETag, which gives a 304', async () => {
  const etags = new Set()
  for (const query of ['', 'accept=car']) {
    for (const coding of ['zstd', 'gzip', 'identity']) {
      const { etag } = (await gateway.getRepo(did, query, { 'accept-encoding': coding })).headers
      const status = async (tags) =>
        (await gateway.getRepo(did, query, { 'accept-encoding': coding, 'if-none-match': tags })).status
      expect([await status(`"x", W/${etag}`), await status([...etags, '"x"'].join())]).toEqual([304, 200])
      etags.add(etag)
    }
  }
})

describe('Range', () => {
  const whole = repo.starLite()

  test.each([
    ['bytes=10-19', 10, 20],
    ['bytes=100-', 100, whole.length],
    ['bytes=-5', whole.length - 5, whole.length],
    ['bytes=-99999999', 0, whole.length],
    ['bytes=5-99999999', 5, whole.length],
  ])('%s', async (range, start, end) => {
    const { status, headers, body } = await gateway.getRepo(did, '', { range })
    expect([status, headers['content-range']]).toEqual([206, `bytes ${start}-${end - 1}/${whole.length}`])
    expectBytes(body, whole.subarray(start, end))
  })

  test.each(['bytes=9-1', 'bytes=0-1,5-6', 'lines=1-2', 'bytes=x'])(
    '%s gets the whole body',
    async (range) => {
      expectRepo(await gateway.getRepo(did, '', { range }), whole)
    },
  )

  test('past the end is a 416', async () => {
    const { status, headers } = await gateway.getRepo(did, '', { range: `bytes=${whole.length}-` })
    expect([status, headers['content-range']]).toEqual([416, `bytes */${whole.length}`])
  })

  test('holds only under the same If-Range', async () => {
    const { etag } = (await gateway.getRepo(did)).headers
    const status = async (tag) =>
      (await gateway.getRepo(did, '', { range: 'bytes=5-', 'if-range': tag })).status
    expect([await status(etag), await status('"other"'), await status(`W/${etag}`)]).toEqual([206, 200, 200])
  })
})

describe('/repos', () => {
  test('.zst is a file, with no content coding', async () => {
    const { headers, body } = await gateway.get(`/repos/${did}.car.zst`, { 'accept-encoding': 'gzip' })
    expect([headers['content-type'], headers['content-encoding']]).toEqual(['application/zstd', undefined])
    expect(headers['content-disposition']).toMatch(/\.car\.zst"$/)
    expectBytes(zstdDecompressSync(body), repo.car())
  })

  test.each([
    'alice.example',
    '@Alice.Example',
    'at://alice.example',
    `at://${did}`,
    encodeURIComponent(did),
    `%20${did}%20`,
  ])('takes the account as %s', async (typed) =>
    expectRepo(await gateway.get(`/repos/${typed}.star-lite`), repo.starLite()),
  )

  test.each(['nobody.example', 'impostor.example', 'did:plc:aaaaaaaaaaaaaaaaaaaaaaaa'])(
    '%s is a 404',
    async (name) => {
      expectError(await gateway.get(`/repos/${name}.car`), 404, 'RepoNotFound', name)
    },
  )

  test('.json describes the repo, with the sizes that are served', async () => {
    const { json } = await gateway.get('/repos/alice.example.json')
    const follows = repo.leaves.filter(({ key }) => inCollections(key, ['app.bsky.graph.follow']))
    expect(json).toMatchObject({
      did,
      handle: 'alice.example',
      pds: upstream.url,
      rev: repo.rev,
      commit: String(repo.cid),
      root: String(repo.root),
      records: 400,
    })
    expect(json.collections['app.bsky.graph.follow']).toEqual({
      records: follows.length,
      bytes: follows.reduce((sum, { block }) => sum + block.bytes.length, 0),
    })
    for (const [format, sizes] of Object.entries(json.sizes)) {
      for (const [coding, size] of Object.entries(sizes)) {
        expect(
          (await gateway.getRepo(did, `accept=${format}`, { 'accept-encoding': coding })).body,
        ).toHaveLength(size)
      }
    }
  })

  test('slices of a held snapshot cost no download, and equal lists share a file', async () => {
    const graph = repo.leaves.filter(({ key }) => inCollections(key, ['app.bsky.graph.*']))
    expectRepo(
      await gateway.get(`/repos/${did}.star-lite?collection=app.bsky.graph.*`),
      repo.starLiteSlice(graph),
    )
    const files = gateway.files().length
    expectRepo(
      await gateway.getRepo(did, 'collection=app.bsky.graph.follow&collection=app.bsky.graph.*'),
      repo.starLiteSlice(graph),
    )
    expect([gateway.files().length, account.calls.getRepo]).toEqual([files, 1])
  })
})

test.each([
  ['/xrpc/com.atproto.sync.getRepo', 'did'],
  [repoPath('alice.example'), 'not a valid DID'],
  [repoPath('did:key:zQ3sh'), 'not supported'],
  [repoPath('did:web:a.example:path'), 'no path'],
  [repoPath('did:plc:a\r\nb'), '\\u000d\\u000a'],
  [repoPath(did, `did=${did}`), 'did'],
  [repoPath(did, 'accept=zip'), '"zip"'],
  [repoPath(did, 'collection=nodots'), 'neither an NSID'],
  [repoPath(did, 'collection=*'), 'neither an NSID'],
  [repoPath(did, 'collection='), 'neither an NSID'],
  [repoPath(did, Array.from({ length: 65 }, (_, n) => `collection=a.b.c${n}`).join('&')), 'limit of 64'],
  [repoPath(did, 'collection=a.b.c&'.repeat(3000)), 'over the limit'],
  [`/repos/${did}.zip`, 'must end in'],
  ['/repos/..%2F..%2Fetc%2Fpasswd.car', 'neither a DID nor a handle'],
  ['/repos/%E0%A4%A.car', 'not a valid url'],
  ['/ipfs/nonsense', 'not a CID'],
])('bad request %#: the 400 mentions $1', async (path, mention) => {
  expectError(await gateway.get(path), 400, 'InvalidRequest', mention)
})

test('other methods and paths get XRPC errors', async () => {
  expectError(
    await gateway.get('/xrpc/com.atproto.sync.listRepos'),
    501,
    'MethodNotImplemented',
    '--relay-url',
  )
  expectError(await gateway.get('/xrpc/com.atproto.sync.getBlob'), 501, 'MethodNotImplemented')
  expectError(await gateway.get('/nothing'), 404, 'NotFound')
})

test('/ gives curl plain text, and /openapi.json has every route', async () => {
  expect(String((await gateway.get('/')).body)).toContain(`curl -fOJ ${gateway.url}/repos/`)
  const { paths } = (await gateway.get('/openapi.json')).json
  expect(paths['/xrpc/com.atproto.sync.getRepo'].get.parameters.map(({ name }) => name)).toEqual([
    'did',
    'accept',
    'since',
    'collection',
  ])
  expect(Object.keys(paths)).toEqual(
    expect.arrayContaining(['/repos/{file}', '/ipfs/{commit}/{collection}/{rkey}', '/xrpc/_health']),
  )
})

test('HTTP/1.0, which has no chunks, always gets a length', async () => {
  const socket = connect(new URL(gateway.url).port, '127.0.0.1')
  socket.write(`GET ${repoPath(did)} HTTP/1.0\r\n\r\n`)
  expect(String(await buffer(socket))).toContain(`content-length: ${repo.starLite().length}\r\n`)
})

test.each([
  ['zstd', zstdCompressSync],
  ['br', brotliCompressSync],
  ['gzip', gzipSync],
])('a PDS may answer in %s', async (coding, compress) => {
  const { upstream, gateway } = await setUp()
  const halves = [repo.shuffledCar().subarray(0, 999), repo.shuffledCar().subarray(999)]
  const body =
    coding === 'br' ? compress(repo.shuffledCar()) : Buffer.concat(halves.map((half) => compress(half)))
  upstream.host(repo, { getRepo: (response) => startCar(response, { 'content-encoding': coding }).end(body) })
  expectRepo(await gateway.getRepo(did), repo.starLite())
})

test('each request is logged once and counted, with no DID or host in a label', async () => {
  const { upstream, gateway } = await setUp()
  upstream.host(repo)
  const forged = upstream.host({ ...(await makeRepo({ seed: 2 })), signingKey: repo.signingKey }).repo
  for (const each of [did, did, forged.did]) await gateway.getRepo(each)
  const lines = () => gateway.logs.filter(({ msg }) => msg === 'request')
  await until(() => lines().length === 3)
  expect(lines()).toMatchObject([
    { status: 200, did, cache: 'miss', outcome: 'ok' },
    { status: 200, cache: 'hit' },
    { status: 502, outcome: 'InvalidSignature' },
  ])
  const metrics = String((await gateway.get('/metrics')).body)
  for (const line of [
    'requests_total{route="/xrpc/com.atproto.sync.getRepo",format="star-lite",outcome="ok"} 2',
    'cache_lookups_total{result="hit"} 1',
    'verification_failures_total{reason="InvalidSignature"} 1',
    'upstream_seconds_count{call="snapshot"} 2',
    'transcode_seconds_count{task="snapshot"} 2',
    'queue_depth 0',
  ]) {
    expect(metrics).toContain(`star_lite_${line}\n`)
  }
  expect(Number(/^star_lite_response_bytes_total (\d+)/m.exec(metrics)[1])).toBeGreaterThan(
    2 * repo.starLite().length,
  )
  expect(Number(/^star_lite_upstream_bytes_total (\d+)/m.exec(metrics)[1])).toBeGreaterThan(repo.car().length)
  expect(metrics).not.toMatch(/did:|127\.0\.0\.1/)
})

describe('the rate limit', () => {
  test('refuses with the headers that clients wait on, and spares the health check', async () => {
    const { upstream, gateway } = await setUp({ rateLimit: 2 })
    upstream.host(repo)
    expect((await gateway.getRepo(did)).headers['ratelimit-remaining']).toBe('1')
    await gateway.getRepo(did)
    const refused = await gateway.getRepo(did, '', { 'x-forwarded-for': '192.0.2.1' })
    expectError(refused, 429, 'RateLimitExceeded')
    expect(refused.headers['ratelimit-reset'] - Date.now() / 1000).toBeCloseTo(
      Number(refused.headers['retry-after']),
      -1,
    )
    expect((await gateway.get('/xrpc/_health')).status).toBe(200)
  })

  test('behind a trusted proxy counts the address that the proxy saw', async () => {
    const { upstream, gateway } = await setUp({ rateLimit: 1, trustProxy: true })
    upstream.host(repo)
    const status = async (forwarded) =>
      (await gateway.getRepo(did, '', { 'x-forwarded-for': forwarded })).status
    expect([
      await status('192.0.2.1'),
      await status('192.0.2.2'),
      await status('192.0.2.9, 192.0.2.1'),
    ]).toEqual([200, 200, 429])
  })

  test('counts an IPv6 /64 as one client', () => {
    expect(['2001:db8:1:2::1', '2001:db8:1:2:ffff::9', '::ffff:192.0.2.1'].map(clientOf)).toEqual([
      '2001:db8:1:2::/64',
      '2001:db8:1:2::/64',
      '192.0.2.1',
    ])
  })
})

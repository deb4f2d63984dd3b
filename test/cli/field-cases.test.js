// Field cases 37 to 48: the commands and the library, as a new user meets them. The page's part is in ../browser.
import { mkdirSync, readdirSync, symlinkSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { encode } from '@ipld/dag-cbor'
import { secp256k1 } from '@noble/curves/secp256k1.js'
import { describe, expect, test } from 'vitest'
import * as api from '../../src/index.ts'
import { parseInvocation } from '../../src/cli/arguments.ts'
import { serve } from '../../src/cli/serve.ts'
import { parseAccount } from '../../src/format/account/parse.ts'
import { folderWith, linesOf, onTerminal } from '../support/folder.js'
import { convert, faultOf } from '../support/format.js'
import { blockOf, carOf, inCollections, makeRepo } from '../support/repo.js'
import { sendJson, startStandIn } from '../support/stand-in.js'
import { describeWith, expectBytes, scoped, setUp } from '../support/suite.js'
import { run } from '../support/system.js'

const repo = await makeRepo({ count: 600 })
const { did, signingKey } = repo
const [FOLLOWS, POSTS] = ['app.bsky.graph.follow', 'app.bsky.feed.post']
const follows = repo.leaves.filter(({ key }) => inCollections(key, [FOLLOWS]))
const failure = (code, pattern) => ({ code, stderr: expect.stringMatching(pattern) })

async function online(on) {
  const { upstream, gateway } = await setUp()
  return { upstream, gateway, account: upstream.host(repo, on), ...(await folderWith({}, upstream.url)) }
}

test('37: every part of a repo has a name of its own, and get says when it is unsigned', async () => {
  const { command, cwd, gateway } = await online()
  expect((await command(`get ${did}`)).stderr).toMatch(/verified under did:key:\w+\n$/)
  const { stderr } = await command(`get ${did} --collection ${FOLLOWS}`)
  expect([stderr.includes('unsigned'), stderr.includes('verified under')]).toEqual([true, false])
  const stem = did.replaceAll(':', '-')
  expect(readdirSync(cwd).sort()).toEqual([
    `${stem}@${repo.rev}.star-lite.zst`,
    `${stem}_${FOLLOWS}@${repo.rev}.star-lite.zst`,
  ])

  const many = Array.from({ length: 64 }, (_, n) => `com.example.collection.number${n}`)
  const lists = [[], ['a.b.c'], ['a.b.C'], ['a.b.c.*'], ['a.b.c', 'a.b.d'], many, many.slice(0, -1)]
  const paths = [
    ...lists.map((list) => `/repos/${did}.car?${list.map((name) => `collection=${name}`).join('&')}`),
    ...['?noleaves', '/a.b.c', '/a.b.c/x:y'].map((rest) => `/ipfs/${repo.cid}${rest}`),
    `/xrpc/com.atproto.sync.getRepo?did=${did}&accept=car&since=${repo.rev}`,
  ]
  const names = new Set()
  for (const path of paths) {
    const name = (await gateway.get(path)).headers['content-disposition']
    expect(name).toMatch(new RegExp(`^attachment; filename="[\\w.-]{1,170}@${repo.rev}\\.car"$`))
    names.add(name.toLowerCase())
  }
  expect(names.size).toBe(paths.length)
})

test('38: verify fails an archive with no commit, unless told to be offline', async () => {
  const { command } = await folderWith({ made: repo.starLiteSlice(repo.leaves) })
  expect(await command('verify made')).toMatchObject({ ...failure(1, /no signature.*--offline/), text: '' })
  expect((await command('verify made --offline')).code).toBe(0)
})

describe('39', () => {
  test('a slice never replaces its input, under any name', async () => {
    const { command, cwd, read } = await folderWith({ 'a.car': repo.car() })
    symlinkSync('a.car', join(cwd, 'link.car'))
    for (const output of ['a.car', './a.car', 'link.car'])
      expect(await command(`convert a.car ${output} --collection ${POSTS}`)).toMatchObject(
        failure(2, /is the input/),
      )
    await expect(
      api.convertFile(join(cwd, 'a.car'), join(cwd, 'link.car'), { collections: [POSTS] }),
    ).rejects.toThrow(TypeError)
    expectBytes(read('a.car'), repo.car())
  })

  test.each(['convert a.car b.car', 'cat a.car', 'inspect a.car', 'verify a.car', `get ${did}`])(
    '%s warns of a collection with no records',
    async (line) => {
      const { command } = await online()
      await command(`get ${did} -o a.car`)
      const { code, stderr } = await command(`${line} --collection ${POSTS}s --collection ${FOLLOWS}`)
      expect([code, stderr.match(/warning.*/g)]).toEqual([
        0,
        [`warning: there are no records in "${POSTS}s": did you mean ${POSTS}?`],
      ])
    },
  )
})

test('40: inspect shows what a slice or a diff holds, and the other commands name the flags that work', async () => {
  const slice = await convert(repo.car(), 'car', { collections: [FOLLOWS, POSTS] })
  const torn = carOf(
    repo.cid,
    repo.blocks.filter((block) => block !== follows[3].block),
  )
  const { command } = await folderWith({ slice, torn, diff: carOf(repo.cid, repo.blocks.slice(0, 1)) })
  const facts = async (name) => JSON.parse((await command(`inspect ${name} --json`)).text)
  expect(await facts('slice')).toMatchObject({ slice: true, complete: [POSTS, FOLLOWS] })
  expect(await facts('diff')).toMatchObject({ slice: true, records: 0, complete: [], rev: repo.rev })
  expect((await command('inspect torn')).text).toMatch(
    /feed.post .* {2}complete\n[^]*graph.follow .* not proven complete/,
  )
  for (const line of ['cat slice', 'verify slice --offline', 'convert slice out.car'])
    expect(await command(line)).toMatchObject(failure(1, `--collection ${POSTS} --collection ${FOLLOWS}\n`))
  expect(await command('cat diff')).toMatchObject(failure(1, /No collection in it is whole/))
  await command(`convert slice slice.star --collection ${FOLLOWS}`)
  expect(await command('cat slice.star')).toMatchObject(failure(0, `is a slice.*--collection ${FOLLOWS}`))
})

test('41: cat takes an at:// URI, and warns of a word that is no collection', async () => {
  const { command } = await folderWith({ a: repo.car() })
  const uri = `at://${did}/${follows[0].key}`
  expect(linesOf((await command(`cat a ${uri}`)).text)).toMatchObject([{ uri }])
  expect(await command(`cat a at://did:plc:other/${follows[0].key}`)).toMatchObject({
    ...failure(1, /belongs to/),
    text: '',
  })
  expect(await command('cat a posts')).toMatchObject(failure(0, `did you mean ${POSTS}`))
})

test('42: a record that JSON would change gets error and raw', async () => {
  const odd = [
    'a1616162c328',
    'a162c32801',
    'a16161f7',
    'a16161fb3ff0000000000000',
    'a16161fb8000000000000000',
  ]
    .map((hex) => Buffer.from(hex, 'hex'))
    .concat(
      [{ a: { $link: String(repo.cid) } }, { $bytes: 'aGk' }].map((value) => Buffer.from(encode(value))),
    )
  const sound = { a: '\ufeffé\ufffd', b: 1.5, c: [2 ** 40, -300] }
  const made = await makeRepo({ records: [...odd, sound].map((value, index) => [`a.b.c/${index}`, value]) })
  const { command } = await folderWith({ a: made.car() })
  expect(
    linesOf((await command('cat a')).text).map(
      ({ value, raw }) => value ?? Buffer.from(raw.$bytes, 'base64'),
    ),
  ).toEqual([...odd, sound])
})

describe('43: a 429', () => {
  const limiting = (seconds) => {
    let until
    return (response, { usual }) =>
      Date.now() < (until ??= Date.now() + seconds * 1000)
        ? sendJson(response, 429, {}, { 'retry-after': seconds })
        : usual()
  }

  test.each([
    [2, 0],
    [600, 1],
  ])('with a pause of %i s makes get exit %i', async (seconds, code) => {
    const { command } = await online({ getRepo: limiting(seconds) })
    expect((await command(`get ${did}`)).code).toBe(code)
  })

  test('fails none of the 61 accounts that a RepoClient has under way', async () => {
    const upstream = await scoped(startStandIn())
    const client = new api.RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true })
    await scoped({ stop: () => client.close() })
    const getRepo = limiting(2)
    const repos = await Promise.all(Array.from({ length: 61 }, (_, seed) => makeRepo({ seed, count: 2 })))
    const found = await Promise.all(
      repos.map((each) => Array.fromAsync(client.records(upstream.host(each, { getRepo }).repo.did))),
    )
    expect(found.flat()).toHaveLength(122)
  })
})

test('44: the library reads what can only mean one thing, and names what to pass for the rest', async () => {
  const car = new Uint8Array(repo.car())
  for (const source of [new Blob([car]), car.buffer, new Response(car), new DataView(car.buffer)])
    expect((await api.verifyRepo(source, { signingKey, collections: FOLLOWS })).records).toBe(follows.length)
  for (const [call, message] of [
    [() => api.verifyRepo('repo.car'), 'createReadStream'],
    [() => api.verifyRepo(Promise.resolve(car)), 'await it'],
    [() => api.verifyRepo(car, { key: signingKey }), '"signingKey"'],
    [() => api.verifyRepo(car, signingKey), '{ signingKey }'],
    [() => api.readRecords(car, { collection: FOLLOWS }).next(), '"collections"'],
    [() => convert(car, 'car', { signing_key: signingKey }), '"signingKey"'],
    [
      () => new api.RepoClient({ plcUrl: 'http://127.0.0.1:1' }).records(did, { collection: FOLLOWS }).next(),
      '"collections"',
    ],
  ])
    await expect(call()).rejects.toSatisfy(
      (error) => error instanceof TypeError && error.message.includes(message),
    )
})

test('35 and 45: variables are read as they were meant', () => {
  const env = {
    STAR_LITE_PORT: 'tcp://127.0.0.1:80',
    STAR_LITE_CACHE_DIR: '"~/cache"\r',
    STAR_LITE_CACHE_SIZE: "'1GiB'",
    STAR_LITE_DEFAULT_FORMAT: 'CAR',
    STAR_LITE_RELAY_URL: '""',
  }
  expect(parseInvocation(serve, [], env).options).toMatchObject({
    port: 3000,
    cacheDir: `${homedir()}/cache`,
    cacheSize: 2 ** 30,
    defaultFormat: 'car',
    relayUrl: undefined,
  })
})

describeWith(['zip', 'tar', 'xz', 'bzip2', 'curl'], '46: the message names the real cause', () => {
  test.each([
    ['zip -q - a.car', /zip archive/],
    ['tar -c a.car', /tar archive/],
    ['tar -cz a.car', /tar archive/],
    ['xz -c a.car', /with xz/],
    ['bzip2 -c a.car', /with bzip2/],
    ['curl -si $URL', /curl -i/],
  ])('after %s', async (line, message) => {
    const { command, cwd, env, gateway } = await online()
    await command(`get ${did} -o a.car`)
    const { stdout } = await run('sh', ['-c', line], {
      cwd,
      env: { ...env, URL: `${gateway.url}/repos/${did}.car` },
    })
    expect((await faultOf(api.verifyRepo(stdout))).message).toMatch(message)
  })

  test('for a root that is no commit', async () => {
    for (const [block, what] of [
      [repo.blocks[1], 'an MST node'],
      [follows[0].block, 'a record'],
      [blockOf(Buffer.from('hi')), 'other data'],
    ])
      expect((await faultOf(api.verifyRepo(carOf(block.cid, [block])))).message).toContain(
        `is not a commit but ${what}`,
      )
  })

  test('for a high-S signature', async () => {
    const editSignature = (bytes) => {
      const { r, s } = secp256k1.Signature.fromBytes(bytes)
      return new secp256k1.Signature(r, secp256k1.Point.CURVE().n - s).toBytes()
    }
    const { stderr } = await (
      await online()
    ).command('verify -', { input: (await makeRepo({ editSignature })).car() })
    expect([stderr.includes('high-S'), stderr.includes('--key')]).toEqual([true, false])
  })
})

test('47: an account is found in any link to it', async () => {
  const { gateway } = await online()
  for (const typed of [
    `https://pdsls.dev/at://${did}/a.b.c/1`,
    `https://deer.social/profile/${did}`,
    `https://a.test/at/${did}`,
    `D${did.slice(1)}`,
    did.toUpperCase(),
    `at://${did}`,
  ]) {
    expect(parseAccount(typed)).toBe(did)
    expect((await gateway.get(`/identity/${typed}`)).json).toMatchObject({ did, signingKey })
  }
  expect(parseAccount('https://Alice.Example/')).toBe('alice.example')
  expect(() => parseAccount('https://alice.example/some/page')).toThrow('neither a DID nor a handle')
})

test('48: get saves into a folder', async () => {
  const { command, cwd } = await online()
  mkdirSync(join(cwd, 'old'))
  for (const folder of ['old', 'new/']) {
    await command(`get ${did} -o ${folder} --to car`)
    expect(readdirSync(join(cwd, folder))).toEqual([`${did.replaceAll(':', '-')}@${repo.rev}.car`])
  }
  expect(await command('convert - old --to car', { input: repo.car() })).toMatchObject(
    failure(2, /is a folder/),
  )
})

describeWith(['script'], '48: on a terminal', () => {
  test('get shows a spinner with the time while a gateway fetches', async () => {
    const folder = await online({ getRepo: (_response, { usual }) => setTimeout(2500).then(usual) })
    expect((await onTerminal(folder, `star-lite get ${did} --gateway ${folder.gateway.url}`)).text).toMatch(
      /waiting for the repo 1 s[^]*wrote/,
    )
  })
})

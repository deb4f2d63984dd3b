import { gzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { readAccountList } from '../../src/cli/lists/read.ts'
import { ArgumentError } from '../../src/format/errors.ts'
import { folderWith } from '../support/folder.js'
import { seeded } from '../support/random.js'
import { didOf } from '../support/records.js'

const random = seeded(1)
const [a, b, c, d] = Array.from({ length: 4 }, () => didOf(random))
const [ann, bob, cy] = ['ann.example', 'bob.example', 'cy.example']
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')
const json = (value, indent) => JSON.stringify(value, null, indent)
const jsonLines = (...values) => values.map((value) => json(value)).join('\n')
const post = (did) => `at://${did}/app.bsky.feed.post/3k`
const profile = (did, handle) => ({
  did,
  handle,
  displayName: 'J.Doe',
  avatar: `https://cdn.example/img/avatar/plain/${did}/bafkrei@jpeg`,
  viewer: { muted: false, following: `at://${d}/app.bsky.graph.follow/3k` },
  labels: [{ src: d, uri: post(did), val: 'spam' }],
  description: 'a "b", [c]\n{d}',
})

const itemsIn = (content, column) =>
  Array.fromAsync(readAccountList(random.chunks(Buffer.from(content), 40), column))
/** The accounts, with the line's number for each fault. */
const read = async (content, column) =>
  (await itemsIn(content, column)).filter(({ note }) => !note).map(({ account, line }) => account ?? line)

test.each([
  ['nothing', '', []],
  [
    'comments and links',
    `# mine\n\n ${a}  # first, ${c}\n// more\n#${b}\nhttps://bsky.app/profile/Bob.Example\n`,
    [a, bob],
  ],
  ['a byte-order mark and CRLF', `\ufeff${a}\r\n${b}\r\n`, [a, b]],
  ['CR alone', `${a}\rnonsense\r${b}\r`, [a, 2, b]],
  ['UTF-16', utf16(`${a}\r\n${b}`), [a, b]],
  ['big-endian UTF-16', utf16(`${a}\n${b}`).swap16(), [a, b]],
  ['a one-column header', `Handle\n${bob}\n`, [bob]],
  ...['author_did', 'authorDid', 'author.did', 'Bluesky handle', 'subject', 'DIDs'].map((name) => [
    `one column headed ${name}`,
    `${name}\n${a}\n${b}`,
    [a, b],
  ]),
  ['only a header', 'name,did,handle\n', []],
  ['a fence and colours', `\`\`\`text\n${`\x1b[32m${a}\x1b[0m\n`.repeat(5)}\`\`\``, Array(5).fill(a)],
  ['a stray zero byte', `name,did\nA\0,${a}`, [a]],
  ["R's row names", `"name","handle"\n"1","A","${ann}"`, [ann]],
  ['accounts under an unlikely name', 'Show,Host\nA,ann.bsky.social', ['ann.bsky.social']],
  [
    'a title and a header',
    `My list\n\nName;Site;DID\n"Doe; J";doe.example;${a}\n"two\nlines";x.example;"${b}"\n;;\n`,
    [a, b],
  ],
  ['a padded title', `Bluesky accounts,,\nNom,Site,Compte\nA,x.example,${ann}`, [ann]],
  ['a commented header', `# site,handle\nx.example,${ann}`, [ann]],
  ['a repeated header', `name,did\nx,${a}\nname,did\ny,${b}`, [a, b]],
  ['a header that tells handles from sites', `site,handle\na.example,${bob}\n`, [bob]],
  ['more websites than handles', `Name,Website,Bluesky handle\nA,x.example,\nB,y.example,@${bob}`, [2, bob]],
  ['websites and no valid handle', `Name,Website,Bluesky handle\nA,x.example,ann`, [2]],
  ['links to sites and no header', `https://x.example,${ann}\nhttps://y.example,${bob}`, [ann, bob]],
  ['handles of another network', `Instagram handle,Bluesky\nann.lee,${ann}`, [ann]],
  ['domains under an unknown name', `handle,employer\n${ann},x.example`, [ann]],
  ['handles beside DIDs', `handle,did\n${ann},${a}\n${bob},\nhandle.invalid,${c}`, [a, bob, c]],
  ['handles beside DIDs, and no header', `${ann},${a}\n${bob},${b}`, [a, b]],
  ['handles beside DIDs, in German', `DID;Benutzername\n${a};ann.bsky.social`, [a]],
  ['posts and their authors', `uri,author.did,author.handle,record.text\n${post(a)},${a},${ann},hi`, [a]],
  ['a website after the DID', `did,website\n${a},https://x.example`, [a]],
  ['a few sites and no header', `${ann},\n${bob},https://x.example\n${cy},`, [ann, bob, cy]],
  ['names like handles and no header', `${a},J.Doe\n${b},J.Doe`, [a, b]],
  ['ranks and no header', `#1,${a}\n#2,${b}`, [a, b]],
  ['a line break in the middle of a row', `name;did;bio;link;age\nA;${a};"x\ny";${post(a)};1`, [a]],
  ['a Markdown table', `| Name | Handle |\n|---|---|\n| A | ${ann} |`, [ann]],
  ['a bad first line', `nonsense\n${a}\n`, [1, a]],
  ...['did:plc:', 'did:plc:a b', 'did;plc;abc', 'not a handle', 'user_.example'].map((bad) => [
    `the first line ${bad}`,
    `${bad}\n${a}`,
    [1, a],
  ]),
  ['a bad first DID in a table', `did:plc:,A\n${b},B`, [1, b]],
  ['a bad first DID under a header', `did\ndid:plc:\n${b}`, [2, b]],
  ['a bad row', `name\tdid\nx\t${a}\ny\tnonsense\nz\t${b}`, [a, 3, b]],
  [
    'a row that a comma has shifted',
    `name,site,handle\nDoe, J,x.example,${ann}\nB,y.example,${bob}`,
    [2, bob],
  ],
  ...[', ', ';', ' ', '\t'].map((gap) => [`${json(gap)} on one line`, [ann, b, cy].join(gap), [ann, b, cy]]),
  ['a bad one on one line', `${ann}, nonsense, ${cy}`, [ann, 1, cy]],
  ['links on one line', `${post(a)} ${post(b)}`, [a, b]],
  ['uneven lines', `${ann}, ${bob}, ${cy}\n${a}, ${b}\n${c}`, [ann, bob, cy, a, b, c]],
  ['two on a late line', `${`${a}\n`.repeat(1100)}${b};${c}`, [...Array(1100).fill(a), b, c]],
  [
    'a name that starts with #',
    `name,did\n#1 Fan,${a}\nB,${b}\n# a comment\n#2 Fan,nonsense\n#3,${c}`,
    [a, b, 5, c],
  ],
  ['a row that is commented out', `did,name\n#${a},A\n${b},B`, [b]],
  [
    'stray quotes in a TSV',
    `name\tdid\tbio\n"A\t${a}\tx\nB"\t${b}\t5" disk\n"C" c\t${c}\t"y\n"D\t${d}\tz"`,
    [a, b, c, d],
  ],
  ['stray quotes in a CSV', `name,did\n"A,${a}\nB,${b}\nC",${c}\n"D,${d}`, [a, b, c, d]],
  [
    'an account within a long quoted cell',
    `did,bio\n${a},"see\n${'\n'.repeat(30)}${bob}\n# and, ""so"" on"\n${b},x`,
    [a, b],
  ],
])('a list with %s is read', async (_name, content, expected) => {
  expect(await read(content)).toEqual(expected)
})

test.each([
  ['an array', json([a, 'nonsense', `@${bob}`], 2), [a, 3, bob]],
  ['an array in a fence', `\`\`\`json\n${json([a, b])}\n\`\`\``, [a, b]],
  ['an empty array', '[]', []],
  ['lines of strings', jsonLines(a, bob), [a, bob]],
  ['lines of profiles', jsonLines(profile(a, ann), profile(b, bob)), [a, b]],
  [
    'objects that lack a field',
    jsonLines({ did: a, handle: ann }, { handle: bob }, { did: null }),
    [a, bob, 3],
  ],
  [
    'pages of listRepos',
    jsonLines({ cursor: c, repos: [{ did: a, rev: '3k' }] }, { repos: [{ did: b }] }, { repos: null }),
    [a, b],
  ],
  ['getFollows', json({ subject: profile(c, cy), follows: [profile(a, ann), profile(b, bob)] }, 2), [a, b]],
  ['getFollows with none', json({ subject: profile(c, cy), follows: [] }), []],
  ['getLikes', json({ uri: post(c), likes: [{ actor: profile(a, ann) }] }), [a]],
  [
    'rows as arrays',
    json([
      ['A', a],
      ['B', b],
    ]),
    [a, b],
  ],
  ["Python's printing", `[{'did': '${a}', 'x': None}, {'did': '${b}'},]`, [a, b]],
  ['broken lines', `{"did":"${a}"}\n{"did":"did:p\n{"did":\n{"did":"${b}"}`, [a, 2, 3, b]],
  ['a cut array', `[\n"${a}",\n"${b}"`, [a, b, 1]],
  [
    'a second list that begins late',
    json({ mutes: Array(1100).fill(a), blocks: [b, c] }),
    [...Array(1100).fill(a), 1],
  ],
])('JSON is read: %s', async (_name, content, expected) => {
  expect(await read(content)).toEqual(expected)
})

describe('where two columns could be meant, --column decides', () => {
  test.each([
    [`uri,subject\n${post(a)},${b}`, '"uri" (1), "subject" (2)', 'Subject', [b]],
    [`uri,subject\n${post(a)},${bob}`, '"uri" (1), "subject" (2)', '1', [a]],
    [`author_did,subject_handle\n${a},${bob}`, '"author_did" (1), "subject_handle" (2)', '2', [bob]],
    [`handle,follows\n${ann},${bob}`, '"handle" (1), "follows" (2)', 'follows', [bob]],
    [`${a},${b}\n${c},${d}`, `1 (with "${a}"), 2 (with "${b}")`, '2', [b, d]],
    [`${a},${ann}\n${a},${bob}`, `1 (with "${a}"), 2 (with "${ann}")`, '2', [ann, bob]],
    [`Name,Website\nA,${ann}`, '"Name" (1), "Website" (2)', 'website', [ann]],
    [
      json({ records: [{ uri: post(a), value: { subject: b } }] }),
      '"records.uri" (1), "records.value.subject" (2)',
      'value.subject',
      [b],
    ],
    [json({ mutes: [a], blocks: [b] }), '"mutes" (1), "blocks" (2)', 'blocks', [b]],
  ])('%j', async (content, candidates, column, expected) => {
    const error = await readAccountList([Buffer.from(content)])
      .next()
      .catch((thrown) => thrown)
    expect(error).toBeInstanceOf(ArgumentError)
    expect(error.message).toContain(`--column: ${candidates}`)
    expect(await read(content, column)).toEqual(expected)
  })

  test('it can name a heading that would not be known for one', async () => {
    expect([await read(`Konto\n${a}`), await read(`Konto\n${a}`, 'konto')]).toEqual([[1, a], [a]])
  })

  test.each(['handel', '0', '4', ''])('%j is no column', async (column) => {
    await expect(read(`name,did,did\nA,${a},${b}`, column)).rejects.toThrow(
      'The columns are "name" (1), "did" (2)',
    )
  })

  test('a name that two columns have needs a number', async () => {
    await expect(read(`did,did\n${a},${b}`, 'did')).rejects.toThrow('give --column a number')
  })
})

test.each([
  [`Name,Website,Bluesky handle\nA,x.example,${ann}`, ['reading the column "Bluesky handle"']],
  [`A,${a}\nB,${b}`, ['reading column 2']],
  [
    `did,handle\n${a},${ann}\n,${bob}`,
    ['reading the column "did", or the column "handle" where that is empty'],
  ],
  [
    `name,did\nA,${a}\n# B,${b}`,
    ['reading the column "did"', `line 3 is taken for a comment, so ${b} is left out`],
  ],
  [`${a}, ${b}`, ['reading every account on each line']],
  [json({ repos: [{ did: a }] }), ['reading the column "repos.did"']],
  [`${a}\n${b}`, []],
])('it says how it reads %j', async (content, notes) => {
  expect((await itemsIn(content)).flatMap(({ note }) => note ?? [])).toEqual(notes)
})

test.each([
  ['an xlsx', Buffer.from('PK\x03\x04\x14\0\x06\0[Content_Types].xml'), /xlsx.*save it as CSV/],
  ['an xls', Buffer.from('d0cf11e0a1b11ae10000000000000000', 'hex'), /save it as CSV/],
  ['gzip', gzipSync(a), /save it as CSV/],
  ['noise', seeded(2).bytes(2000), /save it as CSV/],
  ['rich text', `{\\rtf1\\ansi ${a}}`, /save it as CSV/],
  ['a saved error', json({ error: 'AuthMissing', message: 'Log in' }), /server's error, "AuthMissing"/],
])('%s is refused in one line', async (_name, content, message) => {
  await expect(readAccountList([Buffer.from(content)]).next()).rejects.toThrow(message)
})

test.each([
  ['lines', '', (did) => `${did}\n`, ''],
  ['one line', '', (did) => `${did}, `, ''],
  ['a table', 'name,did\n', (did) => `"a, b",${did}\r\n`, ''],
  ['one line of JSON', '{"repos":[', (did) => `{"text":"a, b, c, d","did":"${did}"},`, ']}'],
])('a long list is streamed: %s', async (_name, opening, entryOf, ending) => {
  const dids = Array.from({ length: 60_000 }, (_, index) => `did:plc:${String(index).padStart(24, 'a')}`)
  let sent = 0
  function* chunks() {
    yield Buffer.from(opening)
    while (sent < dids.length)
      yield Buffer.from(
        dids
          .slice(sent, (sent += 500))
          .map(entryOf)
          .join(''),
      )
    yield Buffer.from(ending)
  }
  const found = []
  let mostAhead = 0
  for await (const item of readAccountList(chunks())) {
    if (!item.note) mostAhead = Math.max(mostAhead, sent - found.push(item.account))
  }
  expect(found.join()).toBe(dids.join())
  expect(mostAhead).toBeLessThan(10_000)
})

test('sync names the first bad lines of a list, and counts the rest', async () => {
  const { command } = await folderWith({ list: 'did:plc:?\n'.repeat(5100) })
  const { code, stderr } = await command('sync dir --from list')
  const skipped = stderr.match(/(?<=skipped: ).*/g)
  expect([code, skipped.length, skipped.at(-1)]).toEqual([1, 101, '5,000 more lines with no account'])
  expect(skipped[99]).toMatch(/^line 100 of list: /)
})

test.each([
  ['long keys', { ['k'.repeat(100_000)]: { a: 1, b: 2 } }, 'its keys are too long'],
  [
    'long values',
    Object.fromEntries(Array.from('abcdefghij', (key) => [key, key.repeat(500_000)])),
    'too large',
  ],
])('an item with %s is a bad line, and is not held', async (_name, item, cause) => {
  const chunks = random.chunks(Buffer.from(jsonLines({ did: a }, item, { did: b })), 60_000)
  expect((await Array.fromAsync(readAccountList(chunks))).filter(({ note }) => !note)).toEqual([
    { account: a },
    { line: 2, fault: expect.stringContaining(cause) },
    { account: b },
  ])
})

test('short rows are not padded to the width of one that is very long', async () => {
  const list = `${`${a},x\n`.repeat(900)}${b}${','.repeat(90_000)}\n`
  const { command, env } = await folderWith({ list })
  const { code, stderr } = await command('sync dir --from list --column none', {
    env: { ...env, NODE_OPTIONS: '--max-old-space-size=128' },
  })
  expect([code, stderr]).toEqual([2, expect.stringContaining('"none"')])
})

test('sync stops at an ambiguous list with exit code 2', async () => {
  const { command } = await folderWith({ list: `uri,subject\n${post(a)},${b}` })
  expect(await command('sync dir --from list')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--column: "uri" (1), "subject" (2)'),
  })
})

import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { pageWithFlags } from '../../scripts/flags.js'
import { ROOT } from '../support/command.js'
import { accountRecords } from '../support/records.js'
import { inCollections, makeRepo } from '../support/repo.js'
import { scratchFolder, setUp } from '../support/suite.js'
import { run } from '../support/system.js'
import { installIn } from '../support/guide.js'

const PAGES = [
  'README.md',
  'bench/README.md',
  'bench/figures.md',
  'bench/soak/fleet.md',
  'bench/soak/mirror.md',
  ...readdirSync(`${ROOT}docs`).map((name) => `docs/${name}`),
].filter((name) => name.endsWith('.md'))
/** Node 22 prints this when the plugin opens its cache. */
const SQLITE_WARNING = /^\(node:\d+\) ExperimentalWarning: SQLite .*\n.*--trace-warnings.*\n/
const read = (page) => readFileSync(join(ROOT, page), 'utf8')

test("the library page's examples run, and print what they should", async () => {
  const { upstream, gateway } = await setUp()
  const records = [...accountRecords(1, 200)].sort(([a], [b]) => (a < b ? -1 : 1))
  const { repo } = upstream.host(await makeRepo({ records }))
  const cwd = await scratchFolder()
  installIn(cwd)

  const printed = []
  for (const [, example] of read('docs/library.md').matchAll(/```js\n([^]*?)```/g)) {
    const local = example
      .replaceAll('http://127.0.0.1:3000', gateway.url)
      .replaceAll('https://plc.directory', upstream.url)
      .replaceAll('did:plc:example', repo.did)
      .replaceAll('did:key:example', repo.signingKey)
    writeFileSync(join(cwd, 'example.mjs'), local)
    const { code, text, stderr } = await run(process.execPath, ['example.mjs'], { cwd })
    const unexpected = example.includes('app.register') ? stderr.replace(SQLITE_WARNING, '') : stderr
    expect({ code, stderr: unexpected }).toEqual({ code: 0, stderr: '' })
    printed.push(text.trimEnd().split('\n'))
  }

  const within = (pattern) => records.filter(([key]) => inCollections(key, [pattern]))
  const posts = within('app.bsky.feed.post').map(([, { text }]) => text)
  expect(printed).toEqual([
    within('app.bsky.graph.*').map(([key]) => key),
    [...posts, `${posts.length} posts, and none is missing`],
    [`200 records at rev ${repo.rev}`],
    [repo.signingKey],
  ])
})

test('every example in the docs passes strict tsc', async () => {
  const cwd = await scratchFolder()
  installIn(cwd)
  const names = PAGES.flatMap((page) => Array.from(read(page).matchAll(/```[jt]s\n([^]*?)```/g))).map(
    ([, example], index) => {
      writeFileSync(join(cwd, `example-${index}.mts`), example)
      return `example-${index}.mts`
    },
  )
  const flags = '--strict --noEmit --skipLibCheck --module nodenext --target es2024 --types node'.split(' ')
  const { code, text } = await run(
    process.execPath,
    [`${ROOT}node_modules/typescript/lib/tsc.js`, ...flags, ...names],
    { cwd },
  )
  expect([code, text, names.length > 5]).toEqual([0, '', true])
})

test('the tables of flags are those that "npm run docs" would write', async () => {
  expect(read('docs/configuration.md')).toBe(await pageWithFlags())
})

test.each(PAGES)('%s links each term of the glossary once at the most', (page) => {
  const terms = read(page).match(/glossary\.md#[\w-]+/g) ?? []
  expect(terms.filter((term, index) => terms.indexOf(term) !== index)).toEqual([])
})

test.each(PAGES)('the links in %s lead somewhere', (page) => {
  const anchorsOf = (text) =>
    Array.from(text.matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  const broken = Array.from(read(page).matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)).filter(
    ([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page
      return !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(read(target)).includes(anchor))
    },
  )
  expect(broken.map(([link]) => link)).toEqual([])
})

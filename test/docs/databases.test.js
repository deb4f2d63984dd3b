// The guide's recipes for SQLite and Postgres, on the records that break simpler ones.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { BIN, ROOT } from '../support/command.js'
import { POSTGRES, startPostgres } from '../support/postgres.js'
import { makeRepo } from '../support/repo.js'
import { sendJson, startStandIn } from '../support/stand-in.js'
import { describeWith, scoped, scratchFolder } from '../support/suite.js'
import { run } from '../support/system.js'

const TEXTS = [
  'she said "hello", and \'goodbye\'',
  'C:\\new\\table\\',
  'one\ntwo\r\n\\.\n\tthree',
  'a\0b\0\0',
  'this only says \\u0000, \\\\u0000 and \\u005c',
  'backslashes before NULs: \\\0 \\\\\0',
  '👩‍👩‍👧 é 日本語 \u2028',
  'the delimiters \x01 \x02 \x1e \x1f | ,',
  '\\N',
  '',
]
/** `{"text": "\ud800"}` in CBOR: half of a surrogate pair, which is not UTF-8. */
const HALF_A_PAIR = Buffer.from('a1647465787463eda080', 'hex')
const RECORDS = [
  ...TEXTS.map((text, index) => [`a.b.c/${index}`, { text, [`in a key: ${text}`]: [text] }]),
  ['a.b.c/half', HALF_A_PAIR],
]
const SYNC = 'star-lite sync repos --changes changes.jsonl'

/** The rows that the repo's records should become, with `nul` in place of each NUL. */
function rowsOf(repo, records, nul = '\0') {
  const respell = (value) =>
    Object.fromEntries(
      Object.entries(value).map(([name, item]) => [
        name.replaceAll('\0', nul),
        Array.isArray(item) ? [item[0].replaceAll('\0', nul)] : item.replaceAll('\0', nul),
      ]),
    )
  return records.map(([key, value]) => ({
    uri: `at://${repo.did}/${key}`,
    cid: String(repo.leaves.find((leaf) => String(leaf.key) === key).block.cid),
    value: value === HALF_A_PAIR ? null : respell(value),
  }))
}

function deactivate({ on, repo }) {
  on.pds = (response) => sendJson(response, 400, { error: 'RepoDeactivated' })
  on.getRepoStatus = (response) =>
    sendJson(response, 200, { did: repo.did, active: false, status: 'deactivated' })
}

/** A synced folder of one account, beside the script of that section of the guide. */
async function setUpRecipe(database, env = process.env) {
  const guide = readFileSync(`${ROOT}docs/guide.md`, 'utf8')
  const [section] = new RegExp(`^### Load it into ${database}[^]*?^##`, 'm').exec(guide)
  const [, script, name] = /```sql\n(-- (\S+)\n[^]*?)```/.exec(section)
  const cwd = await scratchFolder()
  writeFileSync(join(cwd, name), script)

  const upstream = await scoped(startStandIn())
  const { repo } = upstream.host(await makeRepo({ records: RECORDS }))
  async function shell(...lines) {
    const start = ['set -eo pipefail', `star-lite() { '${process.execPath}' '${BIN}' "$@"; }`]
    const { code, text, stderr } = await run('bash', ['-c', [...start, ...lines].join('\n')], {
      cwd,
      env: { ...env, STAR_LITE_PLC_URL: upstream.url, STAR_LITE_ALLOW_PRIVATE_UPSTREAMS: '1' },
    })
    expect(code, stderr).toBe(0)
    return text
  }
  await shell(`${SYNC} ${repo.did}`)
  return { upstream, repo, shell, steps: section.match(/(?<=^\$ ).*/gm) }
}

describeWith(['sqlite3'], "the guide's recipe for SQLite", () => {
  test('keeps every record as it is, and can be run again', async () => {
    const { repo, shell, steps } = await setUpRecipe('SQLite')
    await shell(...steps, ...steps)
    const rows = JSON.parse(await shell('sqlite3 -json records.db "SELECT * FROM records ORDER BY uri"'))
    expect(rows.map((row) => ({ ...row, value: JSON.parse(row.value) }))).toEqual(rowsOf(repo, RECORDS))
  })
})

describeWith(POSTGRES, "the guide's recipe for Postgres", () => {
  const QUERY = `psql -At -c "SELECT coalesce(json_agg(r ORDER BY uri), '[]') FROM (SELECT uri, cid, value FROM records) r"`
  const setUpPostgres = async () => setUpRecipe('Postgres', (await scoped(startPostgres())).env)

  test('loads the lines of cat, and changes nothing in them but NUL', async () => {
    const { repo, shell } = await setUpPostgres()
    await shell('star-lite cat repos | psql -q -f postgres.sql')
    expect(JSON.parse(await shell(QUERY))).toEqual(rowsOf(repo, RECORDS, '\ufffd'))
    expect(await shell('psql -At -c "SELECT DISTINCT did FROM records"')).toBe(`${repo.did}\n`)
  })

  test('follows updates, deletes, and an account that goes and returns', async () => {
    const { upstream, repo, shell, steps } = await setUpPostgres()
    const loaded = async (...before) => {
      await shell(...before, ...steps)
      return JSON.parse(await shell(QUERY))
    }
    expect(await loaded()).toEqual(rowsOf(repo, RECORDS, '\ufffd'))

    const records = [['a.b.c/1', { text: 'edited "\0"' }], ...RECORDS.slice(2)]
    const later = await makeRepo({ records, rev: '3m2qrrgw22422' })
    upstream.host(later)
    const expected = rowsOf(later, records, '\ufffd')
    expect(await loaded(SYNC)).toEqual(expected)

    deactivate(upstream.host(later))
    expect(await loaded('rm changes.jsonl', SYNC)).toEqual([])
    upstream.host(later)
    expect(await loaded(SYNC)).toEqual(expected)
    deactivate(upstream.host(later))
    expect(await loaded(SYNC)).toEqual([])
  })
})

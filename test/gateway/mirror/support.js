// A mirror of a stand-in network, and ways to read what it gives.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { expect } from 'vitest'
import { repoPath, spawnGateway } from '../../support/command.js'
import { startGateway } from '../../support/gateway.js'
import { get } from '../../support/http.js'
import { startNetwork } from '../../support/network.js'
import { expectBytes, expectRepo, scoped, scratchFolder } from '../../support/suite.js'
import { run, until } from '../../support/system.js'

export const statusOf = async ({ url }) => (await get(`${url}/status.json`)).json
export const xrpc = async ({ url }, method, query = '') =>
  (await get(`${url}/xrpc/com.atproto.sync.${method}?${query}`)).json
export const down = (response) => response.writeHead(503).end()

/** Resolves to the status once the mirror holds so many, and has nothing in doubt. */
export async function settled(mirror, held, limit = 30_000) {
  let status
  await until(async () => {
    status = await statusOf(mirror)
    const { accounts, hosts } = status
    const isFilled =
      accounts.held === held && accounts.pending === 0 && hosts.done + hosts.failing === hosts.listed
    return (
      isFilled && String((await get(`${mirror.url}/metrics`)).body).includes('star_lite_mirror_in_doubt 0\n')
    )
  }, limit).catch(() =>
    expect.fail(`the mirror has not settled at ${held} accounts: ${JSON.stringify(status)}`),
  )
  return status
}

/** Every row of a list, a few at a time. */
export async function pagesOf(mirror, method, query = '', limit = 7) {
  const rows = []
  for (let cursor = ''; cursor !== undefined;) {
    const page = await xrpc(mirror, method, `${query}&limit=${limit}&cursor=${cursor}`)
    rows.push(...page.repos)
    cursor = page.cursor
  }
  return rows
}

/** As a user would: by curl and the system's tar. `names` is in the archive's order. */
export async function untar({ url }, query = '') {
  const folder = await scratchFolder()
  const script = 'mkdir repos && curl -fsS -D headers "$0" | tar xv --warning=no-timestamp -C repos'
  const { code, text, stderr } = await run(
    'bash',
    ['-o', 'pipefail', '-c', script, `${url}/repos.tar?${query}`],
    { cwd: folder },
  )
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' })
  const dir = join(folder, 'repos')
  const read = (name) => readFileSync(join(dir, name))
  return {
    dir,
    names: text.split('\n').filter(Boolean),
    cursor: Number(/star-lite-cursor: (\d+)/i.exec(readFileSync(join(folder, 'headers'), 'utf8'))[1]),
    pending: readdirSync(dir).includes('pending.txt')
      ? String(read('pending.txt')).split('\n').filter(Boolean)
      : undefined,
    read,
    unpacked: (name) => zstdDecompressSync(read(name)),
  }
}

export const inOrder = (accounts) => accounts.toSorted((a, b) => (a.did < b.did ? -1 : 1))
export const fileOf = ({ did }) => `${did.replaceAll(':', '-')}.star-lite.zst`

export async function expectTarOf(mirror, accounts) {
  const tar = await untar(mirror)
  expect(tar.names).toEqual(inOrder(accounts).map(fileOf))
  for (const account of accounts) expectBytes(tar.unpacked(fileOf(account)), account.repo.starLite())
}

export async function expectServed({ url }, accounts) {
  for (const { did, repo } of accounts) expectRepo(await get(url + repoPath(did)), repo.starLite())
}

/** `start` runs a mirror in this process, and `spawn` as a process of its own. */
export async function prepare(accounts, options) {
  const network = await scoped(startNetwork(options))
  await network.fill(accounts)
  const { plcUrl, relay } = network
  const cacheDir = await scratchFolder()
  // With no event, there would be no cursor to go on from after a restart.
  const started = (mirror) => (relay.emit('#identity', { did: 'did:key:none' }), mirror)
  const start = (settings) =>
    scoped(
      startGateway(plcUrl, { all: true, relayUrl: relay.url, cacheDir, maxStaleness: 0, ...settings }),
    ).then(started)
  const spawn = (flags = [], more = {}) =>
    scoped(
      spawnGateway(
        plcUrl,
        cacheDir,
        ['--all', '--relay-url', relay.url, '--max-staleness', 0, ...flags],
        more,
      ),
    ).then(started)
  return { ...network, network, cacheDir, start, spawn }
}

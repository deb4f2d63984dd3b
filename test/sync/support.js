import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { RepoClient } from '../../src/index.ts'
import { folderWith } from '../support/folder.js'
import { hostVersions } from '../support/history.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { sendJson, startStandIn } from '../support/stand-in.js'
import { scoped } from '../support/suite.js'

export const [C, D] = ['a.b.c', 'a.b.d']

/** An account's version at a time, with the records from `from` up to `to` in each of the two collections. */
export function versionOf(seed, time, to, from = 0, more = {}) {
  const numbers = Array.from({ length: to - from }, (_, index) => from + index)
  const records = [C, D].flatMap((name) => numbers.map((n) => [`${name}/k${n}`, { n, name, seed }]))
  return makeRepo({ seed, records, rev: tidOf(1.75e15 + time), ...more })
}

export const nameOf = ({ did }, ending = '.star-lite.zst') => did.replaceAll(':', '-') + ending
export const refusing = (status, error, headers) => (response) =>
  sendJson(response, status, { error }, headers)
export const inactive =
  ({ did }, status) =>
  (response) =>
    sendJson(response, 200, { did, active: false, status })

/** A host with the repos, a folder to run commands in, and a client. `sync` gathers changes, results and warnings. */
export async function prepare(repos, files = {}, settings = {}) {
  const upstream = await scoped(startStandIn())
  const accounts = repos.map((repo) => hostVersions(upstream, [repo]))
  const folder = await folderWith({ list: repos.map(({ did }) => did).join('\n'), ...files }, upstream.url)
  const dir = join(folder.cwd, 'dir')
  const changes = []
  /** A new client each time, so that no DID is cached. */
  const withClient = async (use, more) => {
    const client = new RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true, ...settings, ...more })
    return use(client).finally(() => client.close())
  }
  const sync = async (options, more) => {
    const [results, warnings, from] = [[], [], changes.length]
    const listeners = {
      onChange: (change) => changes.push(change),
      onResult: (result) => results.push(result) && result.warning && warnings.push(result.warning),
      onWarning: (warning) => warnings.push(warning),
    }
    const summary = await withClient((client) => client.sync(dir, { ...listeners, ...options }), more)
    return { ...summary, results, warnings, changes: changes.slice(from) }
  }
  const unpacked = (path) => zstdDecompressSync(readFileSync(join(dir, path)))
  const kept = () => (existsSync(join(dir, 'kept')) ? readdirSync(join(dir, 'kept')).sort() : [])
  const dids = repos.map(({ did }) => did)
  return { upstream, accounts, dids, dir, changes, sync, withClient, unpacked, kept, ...folder }
}

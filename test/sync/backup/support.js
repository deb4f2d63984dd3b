import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { backUp, verifyFolder } from '../../../src/sync/backup/index.ts'
import { Fetcher } from '../../../src/engine/client/fetcher.ts'
import { resolveConfig } from '../../../src/runtime/config/settings.ts'
import { folderWith } from '../../support/folder.js'
import { hostVersions } from '../../support/history.js'
import { serve } from '../../support/http.js'
import { startLog } from '../../support/plc.js'
import { tidOf } from '../../support/records.js'
import { makeRepo } from '../../support/repo.js'
import { documentOf, sendJson, startStandIn } from '../../support/stand-in.js'
import { scoped } from '../../support/suite.js'

export const notFound = (response) =>
  sendJson(response, 400, { error: 'InvalidRequest', message: 'Blob not found' })

/** A record for each blob, under its name in `blobs`. */
export const postsOf = (blobs) =>
  Object.entries(blobs).map(([name, { link }]) => [`a.b.c/${name}`, { image: link }])

export function flipByte(path, at) {
  const bytes = readFileSync(path)
  bytes[at ?? bytes.length >> 1] ^= 1
  writeFileSync(path, bytes)
}

/**
 * One account on a stand-in PDS, with a directory that has its log, and a folder to back it up in. `world.on` answers in
 * place of the usual handler: under a blob's CID, or `blob` for all of them, or `audit`, `last` and `document`.
 */
export async function prepare(records, blobs, { isWeb = false } = {}) {
  const log = await startLog(1)
  const world = { log, on: {}, asked: [], lookUps: [], sent: 0, versions: [], keySeed: 1, blobs: [...blobs] }
  const pds = await scoped(startStandIn())
  const directory = await scoped(
    serve(({ url, socket }, response) => {
      const part = /\/log\/(\w+)$/.exec(url)?.[1] ?? 'document'
      const before = socket.bytesWritten
      world.lookUps.push(part)
      const usual = {
        audit: log.entries,
        last: log.entries.at(-1).operation,
        document: documentOf(world.repo, pds.url),
      }
      response.on('finish', () => (world.sent += socket.bytesWritten - before))
      return world.on[part] ? world.on[part](response) : sendJson(response, 200, usual[part])
    }),
  )
  const did = isWeb ? `did:web:localhost%3A${new URL(directory.url).port}` : log.did
  const getBlob = (response, { url }) => {
    const cid = url.searchParams.get('cid')
    const blob = world.blobs.find((each) => each.cid === cid)
    const usual = () => (blob ? response.end(blob.bytes) : notFound(response))
    world.asked.push(cid)
    return (world.on[cid] ?? world.on.blob ?? usual)(response, usual)
  }
  /** Gives the account a new version, by default a later one. */
  world.commit = async (next, time = world.versions.length + 1) => {
    world.repo = await makeRepo({ did, records: next, keySeed: world.keySeed, rev: tidOf(1.75e15 + time) })
    world.versions.push(world.repo)
    world.account = hostVersions(pds, world.versions, { getBlob })
    return world.repo
  }
  world.rotate = async (keySeed, more) => log.add({ keySeed: (world.keySeed = keySeed), ...more })
  await world.commit(records)

  const folder = await folderWith({}, directory.url)
  const dir = join(folder.cwd, 'dir')
  const list = (path) => (existsSync(join(dir, path)) ? readdirSync(join(dir, path)).sort() : [])
  const name = () => list('blobs')[0] ?? did.replaceAll(':', '-')
  const withFetcher = async (use, settings) => {
    const fetcher = new Fetcher(
      resolveConfig({ plcUrl: directory.url, allowPrivateUpstreams: true, ...settings }),
    )
    return use(fetcher).finally(() => fetcher.close())
  }
  return Object.assign(world, folder, {
    did,
    dir,
    pds,
    directory,
    list,
    withFetcher,
    path: {
      repo: () => join(dir, `${name()}.star-lite.zst`),
      identity: () => join(dir, 'identity', `${name()}.json`),
      blob: ({ cid }) => join(dir, 'blobs', name(), cid),
    },
    held: () => list(`blobs/${name()}`),
    /** A run of the library, with the blobs that it asked for, and its warnings and errors as text. */
    async backup(options, settings) {
      const [warnings, from] = [[], world.asked.length]
      const listeners = {
        onWarning: (text) => warnings.push(text),
        onResult: ({ warning }) => warning && warnings.push(warning),
      }
      const summary = await withFetcher(
        (fetcher) => backUp(fetcher, dir, { accounts: did, ...listeners, ...options }),
        settings,
      )
      const error = summary.failures[0]?.error.message
      return { ...summary, error, warnings, asked: world.asked.slice(from).sort() }
    },
    /** The names of the files that fail, with why, and the warnings. */
    async verify(offline = true) {
      const warnings = []
      const options = { offline, onWarning: (text) => warnings.push(text) }
      const verdicts = await withFetcher((fetcher) => Array.fromAsync(verifyFolder(fetcher, dir, options)))
      const failed = Object.fromEntries(
        verdicts.filter(({ ok }) => !ok).map(({ file, error }) => [file, error.message]),
      )
      return { failed, warnings, passed: verdicts.filter(({ ok }) => ok).map(({ kind }) => kind) }
    },
  })
}

export const cidsOf = (...blobs) => blobs.map(({ cid }) => cid).sort()

/** What `verify` gives for a sound backup with so many versions. */
export const sound = (versions = 1) => ({
  failed: {},
  warnings: [],
  passed: ['identity', ...Array(versions).fill('repo'), 'blobs'],
})

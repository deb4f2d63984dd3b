// A PDS that sends some of its calls on to a site that fails.
import { expect, test } from 'vitest'
import { Downloads } from '../../../src/sync/backup/download.ts'
import { blobOf } from '../../support/blobs.js'
import { serve } from '../../support/http.js'
import { makeRepo } from '../../support/repo.js'
import { useQuickRetries } from '../../support/retries.js'
import { redirectingTo, startCar, startStandIn } from '../../support/stand-in.js'
import { scoped } from '../../support/suite.js'
import { prepare as prepareMany, versionOf } from '../support.js'
import { postsOf, prepare } from './support.js'

useQuickRetries()

const blobs = [1, 2, 3, 4, 5].map((seed) => blobOf(seed))
const QUICK = { upstreamIdleTimeout: '0.3s' }
const FAULTS = [
  ['never answers', () => {}],
  ['stalls in its body', (response) => startCar(response).flushHeaders()],
  ['gives a 504', (response) => response.writeHead(504).end()],
]

/** It notes the calls that have been made, and those that have ended. */
async function failingSite(fail) {
  const [asked, ended] = [[], []]
  const server = await scoped(
    serve(({ url }, response) => {
      asked.push(url)
      fail(response.on('close', () => ended.push(url)))
    }),
  )
  return { ...server, asked, ended }
}

test.each(FAULTS)(
  'a site that blobs are sent to and that %s is given up, and not the PDS',
  async (_name, fail) => {
    const site = await failingSite(fail)
    const [sent, own] = [blobs.slice(0, 4), blobs[4]]
    const world = await prepare(postsOf(blobs), blobs)
    for (const { cid } of sent)
      world.on[cid] = (response) => response.writeHead(302, { location: `${site.url}/${cid}` }).end()
    await world.withFetcher(async (fetcher) => {
      let count = 0
      const folder = { temporaryFile: () => `${world.cwd}/${count++}.tmp` }
      const downloads = new Downloads({ fetcher, folder, signal: new AbortController().signal }, 1 << 20)
      const save = ({ cid }) =>
        downloads.from(
          { did: world.did, url: world.pds.url },
          () => {},
          (download) => download({ cid, size: 1000 }, `${world.cwd}/${cid}`).catch(({ message }) => message),
        )
      // Calls that time out together count as one, so each begins once the last has failed.
      for (const blob of sent.slice(0, 3)) await save(blob)
      expect(await save(own)).toBe(1000)
      const before = site.asked.length
      expect(await save(sent[3])).toContain(`the site ${new URL(site.url).host} is given up`)
      expect(site.asked).toHaveLength(before)
    }, QUICK)
  },
)

test.each(FAULTS)(
  'a site that repos are sent to and that %s costs the PDS no other account',
  async (_name, fail) => {
    const site = await failingSite(fail)
    const repos = await Promise.all([1, 2, 3, 4, 5, 6, 7, 8].map((seed) => versionOf(seed, 1, 1)))
    const { sync, dids, accounts } = await prepareMany(repos, {}, QUICK)
    for (const account of accounts.slice(0, 6)) account.on.getRepo = redirectingTo(site)
    const { downloaded, failures } = await sync({ accounts: dids, concurrency: 1 })
    expect(failures.map(({ did }) => did).sort()).toEqual(dids.slice(0, 6).sort())
    expect([downloaded, site.asked.length <= 6]).toEqual([2, true])
  },
)

test('hosts that never send a blob hold up no other account', async () => {
  const accounts = await Promise.all(
    [1, 2, 3, 4].map((seed) => makeRepo({ seed, records: seed < 4 ? postsOf(blobs) : [] })),
  )
  const { withClient, upstream, dids, dir } = await prepareMany(accounts)
  let timedOut = 0
  const stop = new AbortController()
  for (const repo of accounts.slice(0, 3)) {
    const pds = await scoped(startStandIn())
    pds.host(repo, {
      getBlob: (response) => response.on('close', () => (timedOut += Number(!stop.signal.aborted))),
    })
    upstream.host(repo, { pds: pds.url })
  }
  const onResult = ({ did }) => stop.abort(did)
  const backup = withClient((client) =>
    client.backup(dir, { accounts: dids, concurrency: 1, onResult, signal: stop.signal }),
  )
  await expect(backup).rejects.toBe(dids[3])
  expect(timedOut).toBe(0)
})

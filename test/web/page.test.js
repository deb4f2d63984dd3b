import { readFileSync } from 'node:fs'
import { zstdCompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { repoPath } from '../support/command.js'
import { convert, flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { serve } from '../support/http.js'
import { accountRecords, bulkyRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { entriesOf, makeRepo, sha256 } from '../support/repo.js'
import { sendJson } from '../support/stand-in.js'
import { describeWith, expectBytes, scoped, setUp } from '../support/suite.js'
import { useChromium } from '../support/browser.js'

const MARKUP = '<img src=x onerror=alert(1)>'

describeWith(['chromium'], 'in Chromium', () => {
  const visit = useChromium()

  test('the page verifies an account of the reference PDS, by keyboard, at phone width, with no outside asset', async () => {
    const reference = await scoped(startReference())
    const { did, signingKey } = await reference.createAccount('sample-repo.test', accountRecords(1, 400))
    const gateway = await scoped(startGateway(reference.plcUrl, { resolveHandle: reference.resolveHandle }))
    const { page, outcome, requests, response } = await visit(gateway.url, {
      viewport: { width: 320, height: 640 },
      colorScheme: 'dark',
    })
    expect(response.headers()['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';/)

    await page.keyboard.press('Tab')
    await page.keyboard.type(' https://bsky.app/profile/Sample-Repo.test\n')
    await page.waitForSelector('#contents:visible')
    expect(await page.innerText('#repo-did')).toBe(did)
    expect(await page.locator('#collections li').count()).toBe(5)
    // The collections, the choice of download, three formats, two curl lines and the sizes come first.
    for (let presses = 0; presses < 9; presses++) await page.keyboard.press('Tab')
    await page.keyboard.press('Enter')
    expect(await outcome('verify-status')).toMatch(
      new RegExp(`^Verified[^]*400 records[^]*${signingKey}. That key came from this gateway`),
    )
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(320)
    expect(requests.filter((request) => !request.startsWith(`GET ${gateway.url}/`))).toEqual([])
  })

  test('a local file is verified and converted with no upload, and a tampered one is rejected', async () => {
    const { upstream, gateway } = await setUp()
    const repo = upstream.host(await makeRepo({ count: 300, curve: 'p256' })).repo
    const { page, outcome, choose, requests } = await visit(gateway.url)

    const dropped = await page.evaluateHandle(
      (bytes) => {
        const transfer = new DataTransfer()
        transfer.items.add(new File([new Uint8Array(bytes)], 'repo'))
        return transfer
      },
      [...zstdCompressSync(repo.starLite())],
    )
    await page.dispatchEvent('#drop', 'drop', { dataTransfer: dropped })
    expect(await outcome('file-status')).toMatch(/^Verified/)
    const [download] = await Promise.all([page.waitForEvent('download'), page.click('text=Convert to CAR')])
    expectBytes(readFileSync(await download.path()), repo.car())

    for (const [bytes, message] of [
      [flipped(repo.starLite(), -1), /failed the check[^]*the archive was changed/],
      [(await makeRepo({ keySeed: 2, curve: 'p256' })).car(), /failed the check[^]*signature/],
      [Buffer.from('<!doctype html><p>Sign in'), /^repo is not a repo that this page can read/],
      [repo.starLiteSlice(repo.leaves), /^Intact, but unsigned/],
      [(await makeRepo({ seed: 2 })).car(), /^Intact, but the signature was not checked/],
      [await convert(repo.car(), 'star-l0'), /^Verified[^]*STAR-L0/],
      [
        await convert(repo.car(), 'star-l0', { collections: ['app.bsky.feed.post'] }),
        /^Signed, but only part of a repo[^]*Complete: app.bsky.feed.post\./,
      ],
    ]) {
      await choose(bytes)
      expect(await outcome('file-status')).toMatch(message)
    }
    await page.click('summary:text("Options for checking")')
    await page.fill('#slice', 'app.bsky.feed.post')
    await page.fill('#key', repo.signingKey)
    await page.keyboard.press('Tab')
    expect(await outcome('file-status')).toMatch(/^Verified[^]*That key came from you/)
    expect(
      requests.filter(
        (request) => !/^GET \S+(\/|\/assets\/\S+|\/identity\/did%3Aplc%3A\w{24})$/.test(request),
      ),
    ).toEqual([])
  })

  test('37 and 48: each of two files gets its result, and a slice is converted under a name of its own', async () => {
    const { upstream, gateway } = await setUp()
    const repo = upstream.host(await makeRepo({ count: 300 })).repo
    const { page } = await visit(gateway.url)
    const files = {
      slice: await convert(repo.car(), 'car', { collections: ['app.bsky.feed.post'] }),
      bad: flipped(repo.car(), -1),
    }
    await page.setInputFiles(
      '#file',
      Object.entries(files).map(([name, buffer]) => ({ name, mimeType: 'text/plain', buffer })),
    )
    await page.waitForSelector('#file-status .bad')
    const [download] = await Promise.all([page.waitForEvent('download'), page.click('text=Convert to CAR')])
    expect(await page.innerText('#file-status')).toMatch(/only part of a repo slice[^]*bad failed the check/)
    expect(download.suggestedFilename()).toContain(`_app.bsky.feed.post@${repo.rev}.car`)
  })

  test('the page does not take the gateway at its word', async () => {
    const { upstream, gateway } = await setUp()
    const repo = upstream.host(await makeRepo()).repo
    const { page, outcome } = await visit(`${gateway.url}/?account=${repo.did}`)
    await page.route('**/*.star-lite', (route) => route.fulfill({ body: flipped(repo.starLite(), -1) }))
    await page.click('#verify')
    expect(await outcome('verify-status')).toMatch(/^This repo failed the check/)
  })

  test('markup in a record, a key, a DID document or an error shows as text', async () => {
    const { upstream, gateway } = await setUp()
    const repo = await makeRepo({ records: [[`${MARKUP}/${MARKUP}`, { text: MARKUP }]] })
    upstream.host({ ...repo, handle: MARKUP }, { pds: `${upstream.url}/${MARKUP}` })
    const refused = upstream.host(await makeRepo({ seed: 2 }), {
      getRepo: (response) => sendJson(response, 400, { error: 'RepoDeactivated', message: MARKUP }),
    })
    const { page, outcome, choose } = await visit(`${gateway.url}/?account=${repo.did}`)
    await page.waitForSelector('#collections li')
    const images = () => page.locator('main img').count()
    expect([await page.innerText('#collections li'), await images()]).toEqual([
      expect.stringContaining(MARKUP),
      0,
    ])
    await choose(repo.car())
    await outcome('file-status')
    await choose(Buffer.concat([repo.starLite(), entriesOf(repo.leaves)]))
    expect([await outcome('file-status'), await images()]).toEqual([
      expect.stringContaining(`${MARKUP}/${MARKUP}`),
      0,
    ])
    await page.fill('#account', refused.repo.did)
    await page.press('#account', 'Enter')
    expect([await outcome('repo-status'), await images()]).toEqual([
      expect.stringMatching(/has been deactivated[^]*<img src=x/),
      0,
    ])
  })

  test.each([6, 22])(
    'a page on another origin fetches getRepo under zstd at level %i, and reads our headers',
    async (zstdLevel) => {
      const { upstream, gateway } = await setUp({ zstdLevel })
      const repo = upstream.host(await makeRepo({ records: bulkyRecords(1, 20, 500_000) })).repo
      const other = await scoped(
        serve((_request, response) => response.writeHead(200, { 'content-type': 'text/html' }).end('<p>')),
      )
      const { page } = await visit(other.url)
      const { headers, digest } = await page.evaluate(
        async (url) => {
          const response = await fetch(url, { headers: { 'if-none-match': '"needs a preflight"' } })
          const hashed = await crypto.subtle.digest('SHA-256', await response.arrayBuffer())
          return { headers: Object.fromEntries(response.headers), digest: [...new Uint8Array(hashed)] }
        },
        gateway.url + repoPath(repo.did),
      )
      expect(Buffer.from(digest).toString('hex')).toBe(sha256(repo.starLite()))
      expect(headers).toMatchObject({
        'content-encoding': 'zstd',
        'atproto-repo-rev': repo.rev,
        'cache-status': 'star-lite; fwd=miss',
      })
      expect(Object.keys(headers)).toEqual(
        expect.arrayContaining(['etag', 'content-disposition', 'ratelimit-remaining']),
      )
    },
  )
})

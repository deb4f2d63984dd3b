import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { SCREENS, useChromium } from '../support/browser.js'
import { convert, flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { serve } from '../support/http.js'
import { accountRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { makeRepo } from '../support/repo.js'
import { sendJson } from '../support/stand-in.js'
import { describeWith, scoped, setUp, stalling } from '../support/suite.js'

const POSTS = 'app.bsky.feed.post'

describeWith(['chromium'], 'accounts in Chromium', () => {
  const visit = useChromium()
  const records = [...accountRecords(1, 100)]
  let reference, gateway, active

  beforeAll(async () => {
    reference = await startReference()
    active = await reference.createAccount('active.test', records)
    await (await reference.createAccount('resting.test')).agent.com.atproto.server.deactivateAccount({})
    await reference.takeDown((await reference.createAccount('removed.test')).did)
    gateway = await startGateway(reference.plcUrl, { resolveHandle: reference.resolveHandle })
  })
  afterAll(() => gateway.stop().then(() => reference.stop()))

  /** The tone and the title of what the page says of an account, and then of one of its collections. */
  async function verdictsOn({ page, lookUp }, account) {
    const verdicts = []
    for (const text of [account, `at://${account}/${POSTS}`]) {
      await lookUp(text)
      const status = page.locator('.status:has(strong):visible')
      const title = await status.locator('strong').innerText()
      verdicts.push(`${(await status.getAttribute('class')).split(' ')[1]}: ${title}`)
      expect(await page.locator('#rows li, #collections li:visible').count()).toBe(0)
    }
    return verdicts
  }

  describe.each(SCREENS)('$width px wide', (viewport) => {
    test('the handle stays while an account is browsed, and the collections come before the downloads', async () => {
      const { page, lookUp, expectNoSideScroll } = await visit(`${gateway.url}/?account=active.test`, {
        viewport,
      })
      await page.waitForSelector('#contents:visible')
      expect(await page.innerText('#repo-title')).toBe('@active.test')
      const [collections, downloads] = [
        await page.locator('#collections').boundingBox(),
        await page.locator('#downloads').boundingBox(),
      ]
      expect(collections.y + collections.height).toBeLessThan(Math.min(downloads.y, viewport.height))
      await page.selectOption('#part', POSTS)
      expect(await page.innerText('#downloads')).toContain(
        `/repos/${active.did}.star.zst?collection=${POSTS}'`,
      )
      await expectNoSideScroll()

      await page.click(`#collections a:text-is("${POSTS}")`)
      await page.click('#rows time')
      const [key] = records.findLast(([key]) => key.startsWith(`${POSTS}/`))
      for (const again of [() => page.waitForSelector('#record .text'), () => page.reload()]) {
        await again()
        await page.waitForSelector('#crumbs a:text-is("@active.test")')
        expect(await page.inputValue('#account')).toBe(`at://active.test/${key}`)
      }

      await page.goto(gateway.url)
      await lookUp(`at://${active.did}/${POSTS}`)
      await page.waitForSelector('#crumbs a:text-is("@active.test")')
    })

    test('a handle that an account claims, but that resolves to another, is not shown', async () => {
      const [owner, claimant] = [await makeRepo({ seed: 1 }), await makeRepo({ seed: 2 })]
      const { upstream, gateway } = await setUp({ resolveHandle: async () => owner.did })
      for (const repo of [owner, claimant]) upstream.host({ ...repo, handle: 'wanted.test' })
      const { page, lookUp } = await visit(`${gateway.url}/?account=${owner.did}`, { viewport })
      await page.waitForSelector('#repo-title:text-is("@wanted.test")')
      for (const text of [claimant.did, `at://${claimant.did}/${POSTS}`]) {
        const checked = page.waitForEvent('requestfinished', (request) =>
          request.url().endsWith('/identity/wanted.test'),
        )
        await lookUp(text)
        await checked
        await page.waitForSelector(':is(#rows, #collections) li:visible')
        expect((await page.innerText('body')) + (await page.title())).not.toContain('wanted.test')
      }
    })

    test('an unknown, deactivated or taken down account is called that, and not a failed check', async () => {
      const visited = await visit(gateway.url, { viewport })
      for (const [account, title] of [
        ['nobody.test', 'No such account was found'],
        [`did:plc:${'a'.repeat(24)}`, 'No such account was found'],
        ['resting.test', 'This account has been deactivated'],
        ['removed.test', 'This account has been taken down'],
      ]) {
        expect(await verdictsOn(visited, account)).toEqual([`notice: ${title}`, `notice: ${title}`])
        await visited.expectNoSideScroll()
      }
    })

    test('only a repo that contradicts its proof is said to have failed the check', async () => {
      const { upstream, gateway } = await setUp()
      const visited = await visit(gateway.url, { viewport })
      const refusing = (status, error) => () => ({
        getRepo: (response) => sendJson(response, status, { error }),
      })
      const closed = await serve(() => {})
      await closed.stop()
      const cases = [
        [
          async ({ did }) => ({ body: (await makeRepo({ did, keySeed: 99 })).car() }),
          /^bad: .*failed the check/,
        ],
        [(repo) => ({ body: flipped(repo.car(), -1) }), /^bad: .*failed the check/],
        [refusing(400, 'RepoSuspended'), /^notice: This account has been suspended$/],
        [() => ({ pds: closed.url }), /^notice: A server .* is not answering properly$/],
        [refusing(429, 'RateLimitExceeded'), /^notice: There have been too many requests/],
      ]
      let repo
      for (const [seed, [hostingOf, verdict]] of cases.entries()) {
        repo = await makeRepo({ seed })
        upstream.host(repo, await hostingOf(repo))
        expect(await verdictsOn(visited, repo.did)).toEqual(Array(2).fill(expect.stringMatching(verdict)))
      }
      await gateway.stop()
      expect(await verdictsOn(visited, repo.did)).toEqual(
        Array(2).fill('notice: This gateway could not be reached'),
      )
    })

    test('the account is shown before its repo has come, and the sizes only when they are asked for', async () => {
      const { upstream, gateway } = await setUp()
      const repo = await makeRepo({ count: 20 })
      const stalled = stalling(repo.car(), 100)
      upstream.host(repo, { getRepo: stalled.handler })
      const { page, requests, expectNoSideScroll } = await visit(`${gateway.url}/?account=${repo.did}`, {
        viewport,
      })
      await page.waitForSelector('#repo-status progress')
      expect(await page.innerText('#repo-title')).toBe(repo.did)
      stalled.finish()
      await page.waitForSelector('#collections li')
      const asked = () =>
        requests.filter((request) => request.includes('/repos/')).map((request) => request.split('.json')[1])
      expect(asked()).toEqual(['?sizes=false'])

      await page.click('#sizes-box summary')
      await page.waitForSelector('#sizes li')
      const bars = await page.locator('#sizes li').allTextContents()
      const kib = (bytes) => Number((bytes.length / 1024).toFixed(1))
      const share = Math.round((100 * repo.starLite().length) / repo.car().length)
      expect([bars.length, asked()]).toEqual([6, ['?sizes=false', '']])
      expect(bars).toEqual(
        expect.arrayContaining([
          `CAR${kib(repo.car())} KiB · 100%`,
          `STAR-lite${kib(repo.starLite())} KiB · ${share}%`,
        ]),
      )
      await expectNoSideScroll()
    })
  })

  test('a download that breaks off is not checked, and has not failed the check either', async () => {
    const { upstream, gateway } = await setUp()
    const { repo } = upstream.host(await makeRepo())
    const stalled = stalling(await convert(repo.car(), 'star-l0'), 1000)
    const proxy = await scoped(
      serve(async (request, response) => {
        if (request.url.includes('.star?')) return stalled.handler(response)
        const { headers, body } = await gateway.get(request.url, { accept: request.headers.accept })
        response.writeHead(200, { 'content-type': headers['content-type'] }).end(body)
      }),
    )
    const { page, outcome, lookUp } = await visit(proxy.url)
    await Promise.all([page.waitForResponse(/\.star\?/), lookUp(`at://${repo.did}/${POSTS}`)])
    stalled.drop()
    expect(await outcome('browse-status')).toMatch(/^This could not be checked, so no record is shown/)
  })
})

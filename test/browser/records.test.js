import { readFileSync } from 'node:fs'
import { decode } from '@ipld/dag-cbor'
import { expect, test } from 'vitest'
import { atprotoWalk } from '../../bench/support/peers.js'
import { useChromium } from '../support/browser.js'
import { linesOf } from '../support/folder.js'
import { convert, flipped } from '../support/format.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { repoFixtures } from '../support/shared.js'
import { describeWith, describeWithShared, setUp } from '../support/suite.js'

const POSTS = 'app.bsky.feed.post'
const post = (n, fields) => [
  `${POSTS}/${tidOf(1.7e15 + n)}`,
  { $type: POSTS, text: `post number ${n}`, ...fields },
]

describeWith(['chromium'], 'records in Chromium', () => {
  const visit = useChromium()
  const tabTo = async (page, selector) => {
    for (let presses = 0; presses < 60; presses++) {
      await page.keyboard.press('Tab')
      if (await page.evaluate((wanted) => document.activeElement.matches(wanted), selector)) return
    }
    throw new Error(`Tab does not reach ${selector}`)
  }
  const matches = (page, count) =>
    page.waitForSelector(`#matches:text-matches("^${count.toLocaleString('en')} ")`)

  describeWithShared('large.car', () => {
    test.each([1280, 360])(
      'has its posts browsed, searched and exported by keyboard, %i px wide',
      async (width) => {
        const { upstream, gateway } = await setUp()
        const fixture = repoFixtures().find(({ file }) => file === 'large.car')
        upstream.host(fixture, { body: fixture.bytes })
        const posts = (await atprotoWalk(fixture.bytes)).records
          .filter(([key]) => key.startsWith(`${POSTS}/`))
          .reverse()
        const { page, outcome, requests } = await visit(`${gateway.url}/?account=${fixture.did}`, {
          viewport: { width, height: 800 },
        })
        await page.waitForSelector('#repo:visible')
        await tabTo(page, `a[href$="${POSTS}"].place`)
        await page.keyboard.press('Enter')
        expect(await outcome('browse-status')).toMatch(
          /^Verified[^]*none is missing[^]*came from this gateway[^]*code comes from the gateway/,
        )
        await matches(page, posts.length)
        expect(await page.innerText('#rows li')).toContain(posts[0][0].split('/')[1])
        expect(await page.innerText('#slice-downloads')).toContain(`.star.zst?collection=${POSTS}'`)

        const word = decode(posts.find(([, bytes]) => /[a-z]{9}/.test(decode(bytes).text))[1]).text.match(
          /[a-z]{9}/,
        )[0]
        const found = posts
          .filter(([, bytes]) => Buffer.from(bytes).toString().toLowerCase().includes(word))
          .map(([key]) => key)
        await tabTo(page, '#search')
        await page.keyboard.type(word.toUpperCase())
        await page.waitForURL(new RegExp(`q=${word}$`, 'i'))
        await matches(page, found.length)
        await tabTo(page, '#export')
        const [download] = await Promise.all([page.waitForEvent('download'), page.keyboard.press('Enter')])
        expect(linesOf(readFileSync(await download.path())).map(({ key }) => key)).toEqual(found)

        await tabTo(page, '#rows a')
        await page.keyboard.press('Enter')
        expect(JSON.parse(await page.innerText('#record:visible')).key).toBe(found[0])
        expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width)
        await page.goBack()
        await matches(page, found.length)
        await page.goBack()
        await page.waitForSelector('#repo:visible')
        expect(requests.filter((request) => !request.startsWith(`GET ${gateway.url}/`))).toEqual([])
      },
    )
  })

  test.each([
    ['a changed byte', async (repo) => flipped(await convert(repo.car(), 'star-l0'), -1)],
    ['a record left out', (repo) => convert(repo.car(), 'star-l0', { collections: ['a.b.c'] })],
    ['another key', async () => (await makeRepo({ keySeed: 2 })).car()],
  ])('a slice with %s shows a failure and no record', async (_name, bodyOf) => {
    const { upstream, gateway } = await setUp()
    const { repo } = upstream.host(
      await makeRepo({ records: Array.from({ length: 300 }, (_, n) => post(n)) }),
    )
    const { page, outcome } = await visit(gateway.url)
    await page.route('**/xrpc/**', async (route) => route.fulfill({ body: await bodyOf(repo) }))
    await page.fill('#account', `at://${repo.did}/${POSTS}`)
    await page.press('#account', 'Enter')
    expect(await outcome('browse-status')).toMatch(/^This failed the check/)
    expect(await page.content()).not.toContain('post number')
  })

  test('a post link opens its record, whose markup stays text and whose at:// links can be followed', async () => {
    const { upstream, gateway } = await setUp()
    const { did } = await makeRepo()
    const hostile = {
      text: '<img src=x onerror=alert(1)><script>alert(1)</script>\u202e',
      links: [
        'javascript:alert(1)',
        ' javascript:alert(1)',
        'data:text/html,x',
        'at://javascript:alert(1)',
        '//a.test',
        'https://a.test/"><b>',
      ],
      '<b>key</b>': 'https://a.test/x.png',
      parent: `at://${did}/${post(1)[0]}`,
    }
    upstream.host(await makeRepo({ records: [post(1), post(2, hostile)] }))
    const link = `https://bsky.app/profile/${did}/post/${post(2)[0].split('/')[1]}`
    const { page, outcome, requests } = await visit(`${gateway.url}/?account=${encodeURIComponent(link)}`)
    expect(await outcome('browse-status')).toMatch(/^Verified[^]*This record is in the repo/)
    expect(JSON.parse(await page.innerText('#record:visible')).value).toMatchObject(hostile)
    const hrefs = await page
      .locator('#record a')
      .evaluateAll((links) => links.map(({ href }) => href.replace(/\?.*/, '')))
    expect(new Set(hrefs)).toEqual(new Set([`${gateway.url}/`, 'https://a.test/x.png']))
    await page.click(`#record a:text("${hostile.parent}")`)
    await page.waitForSelector('#record:has-text("post number 1")')
    await page.click(`#crumbs a:text("${POSTS}")`)
    await page.waitForSelector('#rows li:has-text("<script>")')
    expect(await page.locator('main :is(img, script, b)').count()).toBe(0)
    expect(requests.filter((request) => !request.startsWith(`GET ${gateway.url}/`))).toEqual([])
  })

  test('a dropped file of 100,000 records is browsed with only the rows in view drawn, and nothing uploaded', async () => {
    const { upstream, gateway } = await setUp()
    const { repo } = upstream.host(
      await makeRepo({ records: Array.from({ length: 100_000 }, (_, n) => post(n)) }),
      { body: null },
    )
    const { page, outcome, choose, requests } = await visit(gateway.url)
    await choose(repo.starLite())
    await page.click(`#file-status a:text("${POSTS}")`)
    expect(await outcome('browse-status')).toMatch(/^Verified[^]*100,000 records/)
    await page.waitForSelector('#rows li:has-text("post number 99999")')
    await page.evaluate(() => document.getElementById('records').scrollTo(0, 1e9))
    await page.waitForSelector('#rows li:last-child span:text-is("post number 0")')
    expect(await page.locator('#rows li').count()).toBeLessThan(30)
    await page.fill('#search', 'number 77777')
    await matches(page, 1)
    expect(
      requests.filter((request) => !/^GET \S+(\/|\/assets\/\S+|\/identity\/\S+)$/.test(request)),
    ).toEqual([])
  })
})

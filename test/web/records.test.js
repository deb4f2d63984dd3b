import { CID } from 'multiformats'
import { describe, expect, test } from 'vitest'
import { SCREENS, useChromium } from '../support/browser.js'
import { convert, flipped } from '../support/format.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { describeWith, setUp } from '../support/suite.js'

const POSTS = 'app.bsky.feed.post'
const rkeyOf = (n) => tidOf(1.7e15 + n)
const post = (n, fields) => [`${POSTS}/${rkeyOf(n)}`, { $type: POSTS, text: `post number ${n}`, ...fields }]
const facet = (byteStart, byteEnd, uri) => ({
  index: { byteStart, byteEnd },
  features: [{ $type: 'app.bsky.richtext.facet#link', uri }],
})
const STRANGER = `did:plc:${'b'.repeat(24)}`

describeWith(['chromium'], 'records in Chromium', () => {
  const visit = useChromium()

  test.each([
    ['a changed byte', async (repo) => flipped(await convert(repo.car(), 'star-l0'), -1)],
    ['a record left out', (repo) => convert(repo.car(), 'star-l0', { collections: ['a.b.c'] })],
    ['another key', async () => (await makeRepo({ keySeed: 2 })).car()],
    ['no archive in it', () => '<!doctype html><p>Sign in'],
  ])('a slice with %s shows a failure and no record', async (_name, bodyOf) => {
    const { upstream, gateway } = await setUp()
    const { repo } = upstream.host(
      await makeRepo({ records: Array.from({ length: 300 }, (_, n) => post(n)) }),
    )
    const { page, outcome, lookUp } = await visit(gateway.url)
    await page.route(/\.star\?/, async (route) => route.fulfill({ body: await bodyOf(repo) }))
    await lookUp(`at://${repo.did}/${POSTS}`)
    expect(await outcome('browse-status')).toMatch(/^This failed the check/)
    expect(await page.isVisible('#browse-status.bad > p')).toBe(true)
    expect(await page.content()).not.toContain('post number')
  })

  test('a post link opens its record, whose at:// links can be followed', async () => {
    const { upstream, gateway } = await setUp()
    const { did } = await makeRepo()
    const parent = `at://${did}/${post(1)[0]}`
    upstream.host(await makeRepo({ records: [post(1), post(2, { reply: { parent: { uri: parent } } })] }))
    const link = `https://bsky.app/profile/${did}/post/${rkeyOf(2)}`
    const { page, outcome, listed } = await visit(`${gateway.url}/?account=${encodeURIComponent(link)}`)
    expect(await outcome('browse-status')).toMatch(/^Verified[^]*This record is in the repo/)
    await page.click(`#record dt:text-is("Reply to") + dd a:text-is("${parent}")`)
    await page.waitForSelector('#record:has-text("post number 1")')
    await page.click(`#crumbs a:text("${POSTS}")`)
    await listed(2)
  })

  describe.each(SCREENS)('$width px wide', (viewport) => {
    async function openPosts(values) {
      const { upstream, gateway } = await setUp()
      const records = values.map((value, n) => [post(values.length - n)[0], value])
      const { repo } = upstream.host(await makeRepo({ records }))
      const visited = await visit(`${gateway.url}/?account=at://${repo.did}/${POSTS}`, { viewport })
      await visited.listed(values.length)
      return { ...visited, gateway, repo, row: (n) => visited.page.locator('#rows li').nth(n) }
    }

    test('hostile content stays text, and each link shows the whole address that it leads to', async () => {
      const markup = '<img src=//a.test/x onerror=alert(1)><script>alert(1)</script>'
      const { page, row, requests, gateway, repo, expectNoSideScroll } = await openPosts([
        { text: `${markup}\u202egpj.exe\0`, [markup]: markup, title: markup },
        {
          text: 'é😀 bank.test',
          facets: [
            facet(7, 16, 'https://other.test/'),
            facet(1, 4, 'javascript:alert(1)'),
            facet(-5, 2 ** 40, 'data:text/html,x'),
            facet(9, 2, 'https://bank.test@other.test/'),
            facet('a', null, 'https://b\u0430nk.test/'),
            facet(0, 0, 'https://other.test/\u202etset.knab'),
            null,
          ],
        },
        {
          text: `See https://a.test/one, (https://a.test/two) https://a.test/cut... https://b\u0430nk.test/ https://bank.test%2eother.test/`,
          links: [
            ' javascript:alert(1)',
            '//a.test',
            'at://javascript:alert(1)',
            `at://${STRANGER}/profile/x/post/y#z`,
            `at://${STRANGER}/a.b.c/d`,
          ],
        },
      ])
      expect(await row(0).locator('.text').innerText()).toBe(`${markup}\\u202egpj.exe\\u0000`)
      expect(await row(1).locator('.text').innerHTML()).toBe('é😀 bank.test')
      const links = (selector) =>
        page.locator(selector).evaluateAll((all) => all.map((link) => [link.textContent, link.href]))
      const web = (url) => [url, url]
      const inside = (uri) => [uri, `${gateway.url}/?account=${uri}`]
      const own = (n) => inside(`at://${repo.did}/${post(n)[0]}`)
      expect(await links('#rows :is(p, dd) a')).toEqual([
        web('https://other.test/'),
        web('https://xn--bnk-6cd.test/'),
        web('https://a.test/one'),
        web('https://a.test/two'),
        inside(`at://${STRANGER}/a.b.c/d`),
      ])
      for (const n of [0, 1, 2]) await row(n).locator('button').click()
      await row(2).locator('pre').waitFor()
      expect(await links('#rows pre a')).toEqual([
        inside(repo.did),
        own(3),
        inside(repo.did),
        own(2),
        web('https://other.test/'),
        inside(repo.did),
        own(1),
        inside(`at://${STRANGER}/a.b.c/d`),
      ])
      expect(await page.locator('main :is(img, script)').count()).toBe(0)
      expect(await page.textContent('main')).not.toMatch(/\u202e/)
      await expectNoSideScroll()
      expect(requests.filter((request) => !request.startsWith(`GET ${gateway.url}/`))).toEqual([])
    })

    test('a record of any shape or size can be read, and takes a bounded part of the list', async () => {
      const ref = CID.parse('bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku')
      const small = [
        [{}, 'This record has nothing to read.'],
        [{ name: 'A list', description: 'Of things', size: 3 }, 'A list Of things size 3'],
        [
          { photo: { $type: 'blob', ref, mimeType: 'image/png', size: 2048 } },
          'photo image/png, 2 KiB, not loaded',
        ],
        [{ text: { nested: true }, facets: 'none', reply: 7 }, 'text.nested true reply 7 facets none'],
        [{ createdAt: '2023-02-30T00:00:00Z' }, 'createdAt 2023-02-30T00:00:00Z'],
        [{ createdAt: 'yesterday 1' }, 'createdAt yesterday 1'],
        [['not', 'a map'], 'value not a map'],
        [Uint8Array.of(0xff, 0xfe), expect.stringMatching(/^error the record has no JSON form/)],
      ]
      const large = [
        { text: 'w'.repeat(300_000) },
        { text: 'line\n'.repeat(5000) },
        { ['k'.repeat(5000)]: `https://a.test/${'x'.repeat(5000)}` },
        { list: Array.from({ length: 20_000 }, (_, n) => `item ${n}`) },
        { deep: Array.from({ length: 500 }).reduce((inner) => ({ inner }), 'core'), more: 'x'.repeat(500) },
      ]
      const { page, row, expectNoSideScroll } = await openPosts([...small.map(([value]) => value), ...large])
      const read = async (n) => (await row(n).locator('p, dt, dd').allInnerTexts()).join(' ')
      expect(await Promise.all(small.map((_, n) => read(n)))).toEqual(small.map(([, text]) => text))
      expect(await page.locator('#rows :is(time, .address)').count()).toBe(0)
      for (const n of large.keys()) {
        expect(await read(small.length + n)).toMatch(/Show the whole record$/)
        expect((await row(small.length + n).boundingBox()).height).toBeLessThan(1500)
      }
      await expectNoSideScroll()

      await row(small.length).getByText('Show the whole record').click()
      await page.click('#record button')
      expect(JSON.parse(await page.textContent('#record pre')).value).toEqual(large[0])
      await expectNoSideScroll()
    })

    test('a dropped file sends only its DID, whichever link is followed, with Back and with a reload', async () => {
      const { upstream, gateway } = await setUp()
      const { did } = await makeRepo()
      const outside = [`at://${STRANGER}/${POSTS}/private`, STRANGER, 'https://a.test/private']
      const inside = [`at://${did}/${post(1)[0]}`, `at://${did}/a.b.c/d`, `at://${did}/a.b.c/absent`, did]
      const records = [
        post(1),
        post(2, { links: [...inside, ...outside] }),
        ['a.b.c/d', { text: 'only in the file' }],
      ]
      const { repo } = upstream.host(await makeRepo({ records }), { body: null })
      // It begins on another account, which has to leave the URL.
      const { page, choose, listed, outcome, requests } = await visit(`${gateway.url}/?account=nobody.test`, {
        viewport,
      })
      await outcome('lookup-status')
      requests.length = 0
      await choose(repo.car())
      await page.click(`#file-status a:text("${POSTS}")`)
      await page.fill('#search', 'number 2')
      await listed(1)
      expect(await page.locator('#rows dd').allInnerTexts()).toEqual([...inside, ...outside])
      expect(await page.locator('#rows dd a').allInnerTexts()).toEqual(inside)

      const arrivals = [
        '#record:has-text("post number 1")',
        '#record:has-text("only in the file")',
        '#record:has-text("no such record in this file")',
        '#drop-title:focus',
      ]
      for (const [n, arrival] of arrivals.entries()) {
        await page.locator('#rows dd a').nth(n).click()
        await page.waitForSelector(arrival)
        await page.goBack()
        await page.waitForSelector('#rows li:has-text("post number 2")')
      }
      await page.click('#rows button')
      await page.waitForSelector('#rows pre')
      const targets = await page
        .locator('#browse a')
        .evaluateAll((links) => links.map(({ href }) => href.split('#')[0]))
      expect(new Set(targets)).toEqual(new Set([`${gateway.url}/`]))

      await page.reload()
      expect(await outcome('lookup-status')).toContain('drop it again')
      await choose(repo.car())
      await listed(1)
      const sent = requests.map((request) => request.replace(`GET ${gateway.url}`, '').split('#')[0])
      expect(new Set(sent.filter((path) => !path.startsWith('/assets/')))).toEqual(
        new Set(['/', `/identity/${encodeURIComponent(did)}`]),
      )
    })
  })

  test('a dropped file of 100,000 records is browsed and searched with one page of them drawn', async () => {
    const { upstream, gateway } = await setUp()
    const { repo } = upstream.host(
      await makeRepo({ records: Array.from({ length: 100_000 }, (_, n) => post(n)) }),
      { body: null },
    )
    const { page, outcome, choose, listed, expectNoSideScroll } = await visit(gateway.url, {
      viewport: SCREENS[1],
    })
    await choose(repo.starLite())
    await page.click(`#file-status a:text("${POSTS}")`)
    expect(await outcome('browse-status')).toMatch(/^Verified[^]*100,000 records/)
    await page.waitForSelector('#rows li:has-text("post number 99999")')
    await page.fill('#page', '99999')
    await page.keyboard.press('Enter')
    await page.waitForSelector('#rows li:last-child p:text-is("post number 0")')
    expect([await page.inputValue('#page'), await page.locator('#rows li').count()]).toEqual(['2000', 50])
    await expectNoSideScroll()
    await page.fill('#search', 'number 77777')
    await listed(1)
  })
})

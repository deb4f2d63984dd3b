// A real account's posts, read as a visitor would. What is expected comes from @atproto/repo.
import { readFileSync } from 'node:fs'
import { decode } from '@ipld/dag-cbor'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { atprotoWalk } from '../../bench/support/peers.js'
import { SCREENS, useChromium } from '../support/browser.js'
import { linesOf } from '../support/folder.js'
import { startGateway } from '../support/gateway.js'
import { repoFixtures } from '../support/shared.js'
import { startStandIn } from '../support/stand-in.js'
import { describeWith, describeWithShared } from '../support/suite.js'

const POSTS = 'app.bsky.feed.post'

describeWith(['chromium'], 'reading in Chromium', () => {
  describeWithShared('large.car', () => {
    const visit = useChromium()
    let upstream, gateway, fixture, records, posts
    const inCollection = (name) => records.filter(({ key }) => key.startsWith(`${name}/`))

    beforeAll(async () => {
      fixture = repoFixtures().find(({ file }) => file === 'large.car')
      upstream = await startStandIn()
      upstream.host(fixture, { body: fixture.bytes })
      gateway = await startGateway(upstream.url)
      records = (await atprotoWalk(fixture.bytes)).records
        .map(([key, bytes]) => ({ key, rkey: key.split('/')[1], value: decode(bytes) }))
        .reverse()
      posts = inCollection(POSTS)
    })
    afterAll(() => Promise.all([gateway.stop(), upstream.stop()]))

    describe.each(SCREENS)('$width px wide', (viewport) => {
      const open = async (collection = POSTS) => {
        const url = `${gateway.url}/?account=at://${fixture.did}/${collection}`
        const visited = await visit(url, { viewport, locale: 'en-GB', timezoneId: 'Asia/Tokyo' })
        await visited.listed(inCollection(collection).length)
        return visited
      }

      test('"Verified" is one line that opens to the details, and the first post is on the first screen', async () => {
        const { page, expectNoSideScroll } = await open()
        const status = page.locator('#browse-status')
        expect((await status.innerText()).replace(/\s+/g, ' ')).toBe('Verified in this browser')
        expect((await status.boundingBox()).height).toBeLessThan(40)
        expect((await page.locator('#rows .text').first().boundingBox()).y).toBeLessThan(
          viewport.height - 150,
        )

        await page.keyboard.press('Tab')
        await page.keyboard.press('Enter')
        expect(await status.innerText()).toMatch(
          new RegExp(
            `The newest 51 records of ${fixture.did}[^]*none is missing[^]*${fixture.signingKey}[^]*code comes from the gateway`,
          ),
        )
        await expectNoSideScroll()
      })

      test('a post shows its whole text, its date and its links, with its JSON one press away', async () => {
        const { page, requests, expectNoSideScroll } = await open()
        const shown = await page.locator('#rows li').evaluateAll((items) =>
          items.map((item) => ({
            text: item.querySelector('.text')?.innerText ?? '',
            time: item.querySelector('time').dateTime,
            links: [
              ...new Set(Array.from(item.querySelectorAll('a.address'), (link) => link.innerText)),
            ].sort(),
            clipped: item.firstChild.scrollHeight > item.firstChild.clientHeight,
          })),
        )
        const linksOf = ({ facets = [], embed, reply }) =>
          [
            ...facets.flatMap(({ features }) => features.map(({ uri, did }) => uri ?? did)),
            (embed?.media ?? embed)?.external?.uri,
            (embed?.record?.record ?? embed?.record)?.uri,
            reply?.parent.uri,
          ]
            .filter(Boolean)
            .map((uri) => (uri.startsWith('http') ? new URL(uri).href : uri))
        expect(shown).toEqual(
          posts.slice(0, 50).map(({ value }) => ({
            text: value.text,
            time: new Date(value.createdAt).toJSON(),
            links: [...new Set(linksOf(value))].sort(),
            clipped: false,
          })),
        )
        // The newest was written at 20:32 UTC on the 5th.
        expect(await page.innerText('#rows time')).toMatch(/^6 Aug 2026\D+05:32$/)

        await page.click('#rows button')
        expect(JSON.parse(await page.innerText('#rows pre')).value).toEqual(posts[0].value)
        await page.click('#rows time')
        expect(await page.innerText('#record .text')).toBe(posts[0].value.text)
        expect(await page.locator('#record pre').count()).toBe(0)
        await page.click('#record button')
        expect(JSON.parse(await page.innerText('#record pre')).key).toBe(posts[0].key)
        await expectNoSideScroll()
        expect(requests.filter((request) => !request.startsWith(`GET ${gateway.url}/`))).toEqual([])
      })

      test('a search finds the posts that have the word in their text, and they can be exported', async () => {
        const { page, listed } = await open()
        const found = posts.filter(({ value }) => /feed/i.test(value.text))
        expect([found.length, posts.length]).toEqual([114, 804])
        await page.fill('#search', 'FEED')
        await listed(114)
        const [download] = await Promise.all([page.waitForEvent('download'), page.click('#export')])
        expect(linesOf(readFileSync(await download.path())).map(({ key }) => key)).toEqual(
          found.map(({ key }) => key),
        )

        await page.check('#everywhere')
        const anywhere = posts.filter(({ value }) =>
          /feed/i.test(JSON.stringify(value, (key, item) => (key === '$type' ? undefined : item))),
        )
        await listed(anywhere.length)
        await page.reload()
        await listed(anywhere.length)
      })

      test('records with no text are found by an address or an rkey, and not by a word inside an address', async () => {
        const likes = inCollection('app.bsky.feed.like')
        const { page, listed } = await open('app.bsky.feed.like')
        expect(await page.innerText('#rows li')).toContain(likes[0].value.subject.uri)
        const did = likes[0].value.subject.uri.split('/')[2]
        for (const [query, count] of [
          ['feed', 0],
          [did, likes.filter(({ value }) => JSON.stringify(value).includes(did)).length],
          ['bafyrei', 0],
          [likes[7].rkey, 1],
        ]) {
          await page.fill('#search', query)
          await listed(count)
        }
      })

      test('Tab gets past a list in one press, and the arrow keys reach all that is in it', async () => {
        const { page, listed } = await visit(`${gateway.url}/?account=${fixture.did}`, { viewport })
        const press = async (...keys) => {
          for (const key of keys) await page.keyboard.press(key)
          const focused = await page.evaluate(() => {
            const { activeElement: at } = document
            const { top, bottom } = at.getBoundingClientRect()
            const seen = top >= 0 && bottom <= innerHeight && getComputedStyle(at).outlineStyle === 'solid'
            return { seen, name: at.id || at.ariaLabel || at.href.split('/').pop() }
          })
          expect(focused.seen, `the focus on ${focused.name} can be seen`).toBe(true)
          return focused.name
        }
        await page.waitForSelector('#contents:visible')
        expect(await press('Tab', 'Tab')).toBe('part')
        expect(await press('Shift+Tab', 'ArrowDown', 'ArrowDown')).toBe(POSTS)
        await page.keyboard.press('Enter')
        await listed(804)

        expect(await press('Tab', 'Tab', 'Tab', 'Tab', 'Tab')).toBe(posts[0].rkey)
        expect(await page.isVisible('#keys')).toBe(true)
        expect(await press('ArrowRight')).toBe(`JSON of ${posts[0].rkey}`)
        await page.keyboard.press('Enter')
        await page.waitForSelector('#rows pre a')
        expect(await press('Tab')).toBe('page')
        expect(await press('Shift+Tab', 'End', 'ArrowUp')).toBe(posts[48].rkey)
        await page.keyboard.press('Enter')
        await page.waitForSelector('#record .record')
        await page.goBack()
        await page.waitForSelector('#rows :focus')
        expect(await press()).toBe(posts[48].rkey)

        expect(await press('Tab', 'Tab')).toBe('older')
        await page.keyboard.press('Enter')
        await page.waitForSelector('#rows [aria-posinset="51"][aria-setsize="804"] :focus')
        expect(await press()).toBe(posts[50].rkey)
        const described = await page.evaluate(
          () => document.getElementById(document.activeElement.getAttribute('aria-describedby')).textContent,
        )
        expect(described).toBe(posts[50].value.text)
        expect(await page.getByRole('list', { name: 'Records' }).getByRole('article').count()).toBe(50)
      })
    })
  })
})

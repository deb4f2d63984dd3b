import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { blobPath, spawnViewer } from '../gateway/viewer/support.js'
import { blobFrom } from '../support/blobs.js'
import { SCREENS, useChromium } from '../support/browser.js'
import { pictureOf } from '../support/pictures.js'
import { accountRecords, tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { describeWith, setUp } from '../support/suite.js'
import { flipByte, prepare } from '../sync/backup/support.js'

const POST = 'app.bsky.feed.post'
const post = (n, text, embed) => [
  `${POST}/${tidOf(1.7e15 + n)}`,
  { $type: POST, text, createdAt: new Date(1.7e12 + n * 86_400_000).toISOString(), ...(embed && { embed }) },
]
const images = (...pairs) => ({
  $type: 'app.bsky.embed.images',
  images: pairs.map(([{ link }, alt]) => ({ image: link, alt })),
})
const [noon, dusk, other] = [2, 1, 4].map((seed) => blobFrom(pictureOf(seed), 'image/png'))
/** Six seconds of ffmpeg's test pattern. */
const clip = blobFrom(readFileSync(join(import.meta.dirname, 'clip.webm')), 'video/webm')
const SCRIPT = '<script>fetch("/ran")</script>'
const html = blobFrom(`<!doctype html>${SCRIPT}`, 'image/png')
const svg = blobFrom(
  `<svg xmlns="http://www.w3.org/2000/svg" onload="fetch('/ran')">${SCRIPT}</svg>`,
  'image/svg+xml',
)

/** Backs up each version in turn, stops the PDS and the directory, and starts the viewer. */
async function viewed(...versions) {
  const world = await prepare([], [noon, dusk, other, clip, html, svg])
  for (const records of versions) await world.commit(records).then(() => world.backup())
  for (const server of [world.pds, world.directory]) server.stop()
  return { world, viewer: await spawnViewer(world.dir) }
}

describeWith(['chromium'], 'a backup in Chromium', () => {
  const visit = useChromium()

  test.each(SCREENS)(
    'shows posts with their pictures and videos, and marks a deleted one, at $width px',
    async (viewport) => {
      const kept = [
        post(1, 'Two walks', images([noon, 'Hills at noon'], [other, 'The same hills, later'])),
        post(3, 'A film', { $type: 'app.bsky.embed.video', video: clip.link, alt: 'A test pattern' }),
      ]
      const { viewer } = await viewed(
        [...kept, post(2, 'A regret', images([dusk, 'Hills at dusk'])), ['a.b.c/only', {}]],
        kept,
      )
      const { page, outcome, listed, requests, expectNoSideScroll } = await visit(viewer.url, { viewport })
      const shoot = (name) =>
        process.env.SCREENSHOTS &&
        page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${viewport.width}.png`, fullPage: true })
      expect(await outcome('folder-status')).toMatch(/^This backup is complete, as of .*\d{4}[^]*4 blobs/)
      await shoot('folder')
      await page.click('#account-list a')
      await page.waitForSelector('.collections li:has-text("a.b.c"):has-text("0 records · 1 deleted")')
      await shoot('account')
      await page.click(`.collections a:text("${POST}")`)
      await listed(3)
      expect(await outcome('browse-status')).toMatch(/^Verified/)
      expect(await page.locator('#rows .text').allTextContents()).toEqual(['A film', 'A regret', 'Two walks'])
      expect(await page.locator('#rows .record:has(.badge:text("Deleted")) .text').allTextContents()).toEqual(
        ['A regret'],
      )
      for (const alt of ['Hills at noon', 'Hills at dusk']) {
        const picture = page.locator(`figure:has(figcaption:text-is("${alt}")) img[alt="${alt}"]`)
        await picture.scrollIntoViewIfNeeded()
        expect(await picture.evaluate((image) => image.decode().then(() => image.naturalWidth))).toBe(720)
      }
      const playedTo = await page.locator('video').evaluate(async (video) => {
        video.muted = true
        await video.play()
        video.currentTime = 5
        await new Promise((resolve) => (video.onended = resolve))
        return [video.currentTime, video.played.start(video.played.length - 1) > 4]
      })
      expect(playedTo).toEqual([6, true])
      await expectNoSideScroll()
      await shoot('posts')
      await page.click('#rows .deleted a:has(time)')
      await page.reload()
      await page.waitForSelector('#record .deleted img')
      expect(requests.filter((request) => !request.includes(viewer.url))).toEqual([])
    },
  )

  test('an HTML or SVG blob runs nothing, and one that is changed or missing is not shown', async () => {
    const { world, viewer } = await viewed([
      post(1, 'Odd', images([html, ''], [svg, ''], [noon, ''], [dusk, ''])),
    ])
    flipByte(world.path.blob(noon), 30_000 % noon.bytes.length)
    rmSync(world.path.blob(dusk))
    const { page, outcome, requests } = await visit(`${viewer.url}/?account=at://${world.did}/${POST}`)
    expect(await outcome('folder-status')).toMatch(/^This backup is incomplete[^]*2 files failed/)
    await expect.poll(() => page.locator('.absent').count(), { timeout: 20_000 }).toBe(4)
    expect((await page.locator('.absent').allTextContents()).join()).toMatch(
      /not shown.*not shown.*has changed.*not in the backup/,
    )
    for (const blob of [html, svg]) {
      const download = page.waitForEvent('download')
      await page.goto(viewer.url + blobPath(world.did, blob)).catch(() => undefined)
      expect((await download).suggestedFilename()).toContain(blob.cid)
    }
    expect(requests.filter((request) => request.endsWith('/ran'))).toEqual([])
  })

  test('deleted records keep their places from one page to the next', async () => {
    const posts = Array.from({ length: 130 }, (_, n) => post(n, `post ${n}`))
    const { world, viewer } = await viewed(
      posts,
      posts.filter((_, n) => n % 3 === 0),
    )
    const { page, listed } = await visit(`${viewer.url}/?account=at://${world.did}/${POST}`)
    await listed(130)
    await page.click('#older')
    await page.waitForSelector('#rows .text:text-is("post 79")')
    expect(await page.locator('#rows .text').allTextContents()).toEqual(
      posts
        .slice(30, 80)
        .map(([, { text }]) => text)
        .reverse(),
    )
  })

  test.each([
    ['deleted', (posts) => posts.slice(0, 120)],
    ['written', (posts) => [...posts, ...Array.from({ length: 70 }, (_, n) => post(200 + n, 'new'))]],
  ])('paging skips and repeats no post when newer ones are %s meanwhile', async (_name, change) => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    const posts = Array.from({ length: 130 }, (_, n) => post(n, `post ${n}`))
    const { did } = upstream.host(await makeRepo({ records: posts, rev: tidOf(1.7e15) })).repo
    const { page, listed, outcome } = await visit(`${gateway.url}/?account=at://${did}/${POST}`)
    await listed(130)
    const shown = await page.locator('#rows .text').allTextContents()
    upstream.host(await makeRepo({ records: change(posts), rev: tidOf(1.71e15) }))
    for (const place of [51, 101]) {
      await page.click('#older')
      await page.waitForSelector(`#rows li[aria-posinset="${place}"]`)
      shown.push(...(await page.locator('#rows .text').allTextContents()))
    }
    expect(shown).toEqual(posts.map(([, { text }]) => text).reverse())
    expect(await outcome('browse-status')).toContain('has changed while you paged')
    await page.fill('#search', 'post 125')
    await listed(change(posts).length > 130 ? 1 : 0)
  })

  test("a gateway's page fetches only the newest of a collection, until more is asked for", async () => {
    const { upstream, gateway } = await setUp()
    const records = [...accountRecords(1, 8000)]
    const likes = records.filter(([key]) => key.includes('.like/'))
    const { did } = upstream.host(await makeRepo({ records })).repo
    const { page, listed, outcome } = await visit(`${gateway.url}/?account=at://${did}/app.bsky.feed.like`)
    const sent = () =>
      gateway.logs.filter(({ url }) => /\.star|getRepo/.test(url)).reduce((sum, { bytes }) => sum + bytes, 0)
    await listed(likes.length)
    expect(await outcome('browse-status')).toMatch(/^Verified[^]*The newest 51 records/)
    await page.click('#older')
    await page.waitForSelector(`#rows a[href$="${likes.at(-51)[0]}"]`)
    expect(sent()).toBeLessThan(40_000)
    await page.locator('#search').pressSequentially(likes[0][0].split('/')[1])
    await listed(1)
    expect([await page.inputValue('#search'), sent() > 300_000]).toEqual([likes[0][0].split('/')[1], true])
    expect(await outcome('browse-status')).toContain('none is missing from this collection')
  })
})

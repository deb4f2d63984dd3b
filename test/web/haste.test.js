// The page, used in a hurry or out of order.
import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { describeWith, expectBytes, setUp } from '../support/suite.js'

const POSTS = 'app.bsky.feed.post'
const postsOf = (count) =>
  Array.from({ length: count }, (_, n) => [`${POSTS}/${tidOf(1.7e15 + n)}`, { text: `post number ${n}` }])
const fileOf = (name, repo) => ({ name, mimeType: 'application/octet-stream', buffer: repo.car() })

describeWith(['chromium'], 'out of order in Chromium', () => {
  const visit = useChromium()

  async function hosting(...counts) {
    const { upstream, gateway } = await setUp()
    const repos = []
    for (const [seed, count] of counts.entries())
      repos.push(upstream.host(await makeRepo({ seed, records: postsOf(count) })).repo)
    return { gateway, repos }
  }

  test('a verdict on an account does not outlast the key that it was reached with', async () => {
    const { gateway, repos } = await hosting(3)
    const { page, outcome } = await visit(`${gateway.url}/?account=${repos[0].did}`)
    await page.click('#verify')
    expect(await outcome('verify-status')).toMatch(/^Verified/)
    await page.click('summary:text("Options for checking")')
    await page.fill('#key', (await makeRepo({ keySeed: 99 })).signingKey)
    await page.keyboard.press('Tab')
    expect(await page.innerText('#verify-status')).toBe('')
    await page.click('#verify')
    expect(await outcome('verify-status')).toMatch(/^This repo failed the check/)
  })

  test('after a reload, a file that was not the first is opened by dropping it once', async () => {
    const { gateway, repos } = await hosting(3, 4)
    const { page, outcome, listed } = await visit(gateway.url)
    for (const [n, repo] of repos.entries()) {
      await page.setInputFiles('#file', fileOf(`file${n}`, repo))
      await outcome('file-status')
    }
    await page.click(`#file-status a:text("${POSTS}")`)
    await listed(4)
    await page.reload()
    expect(await outcome('lookup-status')).toContain('drop it again')
    await page.setInputFiles('#file', fileOf('file1', repos[1]))
    await outcome('file-status')
    expect(await page.innerText('#lookup-status')).toBe('')
    await listed(4)
  })

  test('the link to a converted file still saves it after another has been converted', async () => {
    const { gateway, repos } = await hosting(3, 4)
    const { page } = await visit(gateway.url)
    await page.setInputFiles('#file', [fileOf('one', repos[0]), fileOf('two', repos[1])])
    const saved = async (target) => (await Promise.all([page.waitForEvent('download'), target.click()]))[0]
    for (const n of [0, 1]) await saved(page.locator('.conversions').nth(n).getByText('Convert to STAR-lite'))
    for (const n of [0, 1]) {
      const download = await saved(page.locator('#file-status a[download]').nth(n))
      expectBytes(readFileSync(await download.path()), repos[n].starLite())
    }
  })

  test('each quick press of "Older" turns one page, up to the last, and Back undoes one', async () => {
    const { gateway, repos } = await hosting(160)
    const { page, listed } = await visit(`${gateway.url}/?account=at://${repos[0].did}/${POSTS}`)
    await listed(160)
    await page.locator('#older').evaluate((button) => [1, 2, 3, 4, 5].forEach(() => button.click()))
    await listed(160)
    expect([await page.inputValue('#page'), new URL(page.url()).searchParams.get('page')]).toEqual(['4', '4'])
    await page.goBack()
    await page.waitForSelector('#rows [aria-posinset="101"]')
  })

  test('the JSON of a record that is both deep and wide is not swollen by indenting', async () => {
    const { upstream, gateway } = await setUp()
    const value = Array.from({ length: 300 }).reduce((a) => ({ a }), Array(10_000).fill(0))
    const { repo } = upstream.host(await makeRepo({ records: [['a.b.c/d', value]] }))
    const { page } = await visit(`${gateway.url}/?account=at://${repo.did}/a.b.c`)
    await page.click('#rows button')
    const length = await page.locator('#rows pre').evaluate(({ textContent }) => textContent.length)
    expect(length).toBeLessThan(10 * JSON.stringify(value).length)
    expect(JSON.parse(await page.textContent('#rows pre')).value).toEqual(value)
  })
})

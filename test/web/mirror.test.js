import { expect, test } from 'vitest'
import { prepare, settled } from '../gateway/mirror/support.js'
import { useChromium } from '../support/browser.js'
import { get } from '../support/http.js'
import { describeWith, setUp } from '../support/suite.js'

describeWith(['chromium'], 'in Chromium', () => {
  const visit = useChromium()

  test("a mirror's page shows how far it is, and keeps that current", async () => {
    const { network, hosts, accounts, relay, start } = await prepare(5)
    accounts[0].status = 'deactivated'
    const mirror = await start()
    await settled(mirror, 4)
    const { page, expectNoSideScroll } = await visit(mirror.url, { viewport: { width: 320, height: 640 } })
    await page.waitForSelector('#mirror-facts:has-text("4 held, 0 pending, 0 failed, 1 inactive")')
    expect(await page.innerText('#mirror')).toMatch(
      new RegExp(`has been read[^]*2 listed, 2 done, 0 failing[^]*at cursor ${relay.seq}\\b`),
    )
    await expectNoSideScroll()
    await (await network.add(hosts[0])).write({ 'com.example.post/b': {} })
    await page.waitForSelector('#mirror-facts:has-text("5 held")')
    expect(String((await get(mirror.url)).body)).toContain(`${mirror.url}/repos.tar`)
  })

  test('any other gateway has no such section, and its page does not ask', async () => {
    const { gateway } = await setUp()
    const { page, requests } = await visit(gateway.url)
    await page.waitForLoadState('networkidle')
    expect(await page.isVisible('#mirror')).toBe(false)
    expect(requests.join() + (await get(gateway.url)).body).not.toMatch(/status\.json|repos\.tar/)
  })
})

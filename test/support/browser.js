import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect } from 'vitest'
import { scoped } from './suite.js'

const FLAGS = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-quic',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
]

/** A desktop and a phone, for `test.each`. */
export const SCREENS = [
  { width: 1280, height: 800 },
  { width: 375, height: 667 },
]

export const launchChromium = () =>
  chromium.launch({ executablePath: join(import.meta.dirname, 'chromium.sh'), args: FLAGS })

/** Keeps a browser for the suite, and gives a function that opens a page in it. An error on that page fails the test. */
export function useChromium() {
  let browser
  beforeAll(async () => void (browser = await launchChromium()))
  afterAll(() => browser?.close())
  return async function visit(url, options) {
    const page = await browser.newPage(options)
    const problems = []
    const requests = []
    page.on('pageerror', (error) => problems.push(error.message))
    page.on(
      'console',
      (message) => /Content Security Policy/.test(message.text()) && problems.push(message.text()),
    )
    page.on('request', (request) => requests.push(`${request.method()} ${request.url()}`))
    await scoped({ stop: () => page.close().then(() => expect(problems).toEqual([])) })
    const outcome = async (id) => {
      await page.waitForSelector(`#${id} strong`)
      // With the details that are folded away.
      return (await page.locator(`#${id} :is(.verdict, p)`).allTextContents()).join('\n')
    }
    const choose = (buffer) =>
      page.setInputFiles('#file', { name: 'repo', mimeType: 'application/octet-stream', buffer })
    const lookUp = async (text) => {
      await page.fill('#account', text)
      await page.press('#account', 'Enter')
    }
    const listed = (count) => page.waitForSelector(`#matches:text-matches("^${count.toLocaleString('en')} ")`)
    const expectNoSideScroll = async () =>
      expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(page.viewportSize().width)
    return {
      page,
      requests,
      outcome,
      choose,
      lookUp,
      listed,
      expectNoSideScroll,
      response: await page.goto(url),
    }
  }
}

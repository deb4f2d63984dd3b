import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect } from 'vitest'
import { scoped } from './suite.js'
import { findProgram } from './system.js'

const FLAGS = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-quic',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
]

export const launchChromium = () => chromium.launch({ executablePath: findProgram('chromium'), args: FLAGS })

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
      return page.innerText(`#${id}`)
    }
    const choose = (buffer) =>
      page.setInputFiles('#file', { name: 'repo', mimeType: 'application/octet-stream', buffer })
    return { page, requests, outcome, choose, response: await page.goto(url) }
  }
}

// A verdict is about what is shown beside it, and says what happened.
import { readFileSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { constants, zstdCompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { SCREENS, useChromium } from '../support/browser.js'
import { BIN } from '../support/command.js'
import { convert, flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { tidOf } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { makeRepo } from '../support/repo.js'
import { sendJson } from '../support/stand-in.js'
import { describeWith, expectBytes, scoped, scratchFolder, setUp } from '../support/suite.js'
import { run, until } from '../support/system.js'

const POSTS = 'app.bsky.feed.post'
const keyOf = (n) => `${POSTS}/${tidOf(1.7e15 + n)}`
const postsOf = (count) => Array.from({ length: count }, (_, n) => [keyOf(n), { text: `post number ${n}` }])
const fileOf = (name, buffer) => ({ name, mimeType: 'application/octet-stream', buffer })
const down = (response) => sendJson(response, 503, { error: 'Down' })

describeWith(['chromium'], 'verdicts in Chromium', () => {
  const visit = useChromium()

  async function open({ records = postsOf(3), settings, viewport } = {}) {
    const { upstream, gateway } = await setUp(settings)
    const account = upstream.host(await makeRepo({ records: [...records, ['a.b.c/d', {}]] }))
    const visited = await visit(gateway.url, { viewport })
    const { page } = visited
    page.setDefaultTimeout(15_000)
    /** Waits until the verdicts in view, each as its tone and its first line, are these. */
    const expectVerdicts = (...expected) =>
      expect
        .poll(
          () =>
            page
              .locator('.status:not(:empty):visible')
              .evaluateAll((all) =>
                all.map((each) => `${each.classList[1]}: ${each.querySelector('.verdict')?.textContent}`),
              ),
          { timeout: 10_000 },
        )
        .toEqual(expected)
    const saved = async (selector) =>
      (await Promise.all([page.waitForEvent('download'), page.click(selector)]))[0]
    return { ...visited, upstream, gateway, account, repo: account.repo, expectVerdicts, saved }
  }

  async function onDisk(bytes) {
    const path = join(await scratchFolder(), 'mine.car')
    writeFileSync(path, bytes)
    utimesSync(path, 1e9, 1e9)
    return path
  }

  test('a file that is damaged and chosen again fails', async () => {
    const { page, repo, expectVerdicts } = await open()
    const path = await onDisk(repo.car())
    // Playwright's own way of choosing reports a change even where the browser would not.
    const session = await page.context().newCDPSession(page)
    const { result } = await session.send('Runtime.evaluate', {
      expression: 'document.getElementById("file")',
    })
    const choose = () => session.send('DOM.setFileInputFiles', { objectId: result.objectId, files: [path] })
    await choose()
    await expectVerdicts('good: Verified mine.car')
    writeFileSync(path, flipped(repo.car(), -1))
    await choose()
    await expectVerdicts('bad: mine.car failed the check')
  })

  test('a file that changes on the disk loses its verdict when it is next read', async () => {
    const { page, repo, expectVerdicts, outcome } = await open()
    const path = await onDisk(repo.car())
    await page.setInputFiles('#file', path)
    await expectVerdicts('good: Verified mine.car')
    writeFileSync(path, flipped(repo.car(), -1))
    await page.click(`#file-status a:text("${POSTS}")`)
    await expectVerdicts(...Array(2).fill('notice: mine.car could not be checked'))
    expect(await outcome('browse-status')).toContain('changed or moved since it was chosen')
  })

  test('a zstd file with its last byte changed fails', async () => {
    const { repo, choose, outcome } = await open()
    await choose(
      flipped(zstdCompressSync(repo.car(), { params: { [constants.ZSTD_c_checksumFlag]: 1 } }), -1),
    )
    expect(await outcome('file-status')).toMatch(/^repo failed the check[^]*checksum/)
  })

  test('with the PDS down, every view says that the copy is stale, and how old', async () => {
    const { page, gateway, account, repo, lookUp, outcome, expectVerdicts } = await open()
    await gateway.getRepo(repo.did)
    // A cached file's modification time is when the PDS last confirmed it.
    const confirmed = new Date(Date.now() - 3.5 * 3_600_000)
    utimesSync(
      await until(() => gateway.files().find((path) => path.endsWith('-snapshot'))),
      confirmed,
      confirmed,
    )
    account.on.pds = down
    for (const path of [keyOf(7), keyOf(1), POSTS]) {
      await lookUp(`at://${repo.did}/${path}`)
      await expectVerdicts('warn: Signed, but this copy is stale')
      expect(await page.innerText('#browse-status')).toContain('for at least 3 hours')
      if (path === keyOf(7))
        expect(await page.innerText('#record')).toBe('There is no such record in this copy.')
    }
    await lookUp(repo.did)
    expect(await outcome('repo-status')).toMatch(/^This copy is stale[^]*3 hours/)
    await page.click('#verify')
    expect(await outcome('verify-status')).toMatch(/^Signed, but this copy is stale[^]*3 hours/)
  })

  test('a record is not called absent on the word of the cache alone', async () => {
    const { gateway, account, repo, lookUp, expectVerdicts } = await open({
      settings: { maxStaleness: '1h' },
    })
    await gateway.getRepo(repo.did)
    account.on.pds = down
    await lookUp(`at://${repo.did}/${keyOf(7)}`)
    await expectVerdicts('warn: Signed, but this copy may be stale')
  })

  test('a post that is made while its list is open is found, and what is verified is what is shown', async () => {
    const reference = await scoped(startReference())
    const { did, agent } = await reference.createAccount('poster.test')
    const post = async (text) => {
      const record = { text, createdAt: new Date().toJSON() }
      return (await agent.com.atproto.repo.createRecord({ repo: did, collection: POSTS, record })).data
    }
    await post('first')
    const gateway = await scoped(startGateway(reference.plcUrl, { maxStaleness: '0s' }))
    const { page, lookUp, listed, outcome } = await visit(`${gateway.url}/?account=at://${did}/${POSTS}`)
    await listed(1)
    await lookUp((await post('second')).uri)
    expect(await page.locator('#record:visible').innerText()).toContain('second')
    await lookUp(`at://${did}/${POSTS}`)
    await listed(2)

    await lookUp(did)
    await page.waitForSelector('#contents:visible')
    const { commit } = await post('third')
    await page.click('#verify')
    expect(await outcome('verify-status')).toContain(commit.rev)
    expect(await page.innerText('#facts')).toContain(commit.cid)
    expect(await page.innerText('#collections')).toContain('3 records')
  })

  test('only the verdict of the file in view is shown, and it names that file', async () => {
    const { page, repo, listed, expectVerdicts } = await open()
    const openPosts = () => page.click(`#file-status a:text("${POSTS}")`)
    await page.setInputFiles('#file', fileOf('A', repo.car()))
    await openPosts()
    await listed(3)
    await page.setInputFiles('#file', fileOf('damaged', flipped(repo.car(), -1)))
    await expectVerdicts('bad: damaged failed the check')
    expect(await page.locator('#rows li:visible').count()).toBe(0)

    await page.setInputFiles('#file', fileOf('B', repo.starLiteSlice(repo.leaves.slice(-2))))
    await openPosts()
    await listed(2)
    await expectVerdicts(...Array(2).fill('warn: Intact, but unsigned B'))
    await page.evaluate('history.go(-3)')
    await listed(3)
    await expectVerdicts(...Array(2).fill('good: Verified A'))
  })

  test('after a reload, an earlier entry of the history does not take a later file for its own', async () => {
    const { page, repo, listed, expectVerdicts } = await open()
    await page.setInputFiles('#file', fileOf('A', repo.car()))
    await page.click(`#file-status a:text("${POSTS}")`)
    await page.click('#rows a')
    await page.reload()
    await page.setInputFiles('#file', fileOf('B', repo.car()))
    await page.click(`#crumbs a:text("${POSTS}")`)
    await listed(3)
    await page.evaluate('history.go(-2)')
    await expectVerdicts('notice: That cannot be opened')
  })

  test('a mistyped collection is called that, with the near name', async () => {
    const { page, repo, lookUp, choose, outcome, expectVerdicts } = await open()
    await lookUp(`at://${repo.did}/${POSTS}s`)
    await expectVerdicts('warn: No such collection')
    expect(await page.innerText('#browse-status')).toContain(`did you mean ${POSTS}?`)
    await page.click('summary:text("Options for checking")')
    await page.fill('#slice', 'a.b.d')
    await page.keyboard.press('Tab')
    await choose(repo.car())
    expect(await outcome('file-status')).toMatch(/^No such collection[^]*did you mean a.b.c\?/)
  })

  test("so is one in a record's address, and not a record that is missing from a real collection", async () => {
    const { page, repo, lookUp, expectVerdicts } = await open({ records: postsOf(300) })
    const verdict = (id) => page.locator(`#${id}`).innerText()
    await lookUp(`at://${repo.did}/${POSTS}s/${tidOf(1.7e15)}`)
    await expectVerdicts('warn: No such collection')
    expect(await verdict('browse-status')).toContain(`did you mean ${POSTS}?`)
    await lookUp(`at://${repo.did}/${POSTS}/absent`)
    // The stand-in PDS has no getRecord, so the absence is only the cache's word.
    await expectVerdicts('warn: Signed, but this copy may be stale')
  })

  test('a signed slice that is converted to STAR-lite is said to lose its signature', async () => {
    const { repo, choose, saved, expectVerdicts } = await open({ records: postsOf(50) })
    await choose(await convert(repo.car(), 'car', { collections: [POSTS] }))
    const slice = 'warn: Signed, but only part of a repo repo'
    await saved('text=Convert to STAR-lite')
    await expectVerdicts(slice, 'warn: Converted to STAR-lite, without the signature')
    await saved('text=Convert to STAR-L0')
    await expectVerdicts(slice, 'good: Converted to STAR-L0')
  })

  test('a download that fails says why, and one that works is saved', async () => {
    const settings = { maxStaleness: '0s', staleIfError: '0s' }
    const { page, account, repo, lookUp, saved, outcome } = await open({ settings })
    await lookUp(repo.did)
    const link = '#downloads a:text-is("CAR")'
    expectBytes(readFileSync(await (await saved(link)).path()), repo.car())
    account.on.pds = (response) => sendJson(response, 400, { error: 'RepoDeactivated' })
    await page.click(link)
    expect(await outcome('downloads')).toMatch(/^This account has been deactivated/)
  })

  test('a download shows how far it has come', async () => {
    const { page, repo, lookUp, saved } = await open()
    await lookUp(repo.did)
    await page.evaluate(() => {
      const { set } = Object.getOwnPropertyDescriptor(globalThis.HTMLProgressElement.prototype, 'value')
      Object.defineProperty(globalThis.HTMLProgressElement.prototype, 'value', {
        set(share) {
          if (this.closest('#downloads')) globalThis.share = share
          set.call(this, share)
        },
      })
    })
    await saved('#downloads a.primary')
    expect(await page.evaluate(() => globalThis.share)).toBe(1)
  })

  test('a dropped folder is called a folder', async () => {
    const { page, outcome } = await open()
    const session = await page.context().newCDPSession(page)
    const data = { items: [], files: [await scratchFolder()], dragOperationsMask: 1 }
    for (const type of ['dragEnter', 'dragOver', 'drop'])
      await session.send('Input.dispatchDragEvent', { type, x: 300, y: 300, data })
    expect(await outcome('file-status')).toContain('This is a folder')
  })

  test('a pasted key that does not fit is named as the cause', async () => {
    const { page, repo, lookUp, choose, outcome } = await open()
    await page.click('summary:text("Options for checking")')
    await page.fill('#key', (await makeRepo({ keySeed: 99 })).signingKey)
    await page.keyboard.press('Tab')
    const cause = /failed the check[^]*the key that you pasted under “Options for checking”/
    await choose(repo.car())
    expect(await outcome('file-status')).toMatch(cause)
    await lookUp(`at://${repo.did}/${POSTS}`)
    expect(await outcome('browse-status')).toMatch(cause)
    await lookUp(repo.did)
    await page.click('#verify')
    expect(await outcome('verify-status')).toMatch(cause)
  })

  test('the command beside a slice verifies what was downloaded', async () => {
    const { page, upstream, repo, lookUp, saved } = await open({ records: postsOf(50) })
    await lookUp(`at://${repo.did}/${POSTS}`)
    await page.click('#slice-box summary')
    const folder = await scratchFolder()
    const download = await saved('#slice-downloads a.primary')
    await download.saveAs(join(folder, download.suggestedFilename()))
    const line = await page.innerText('#slice-downloads code:has-text("star-lite verify")')
    const { code, text } = await run(
      'sh',
      ['-c', line.replace('star-lite', '"$0" "$1"'), process.execPath, BIN],
      {
        cwd: folder,
        env: { ...process.env, STAR_LITE_PLC_URL: upstream.url, STAR_LITE_ALLOW_PRIVATE_UPSTREAMS: 'true' },
      },
    )
    expect([code, text]).toEqual([0, expect.stringContaining(`${download.suggestedFilename()}: OK`)])
  })

  test('the scroll position outlasts Back, Forward and a reload', async () => {
    const { page, repo, lookUp, listed } = await open({ records: postsOf(120) })
    const expectAt = (y) => expect.poll(() => page.evaluate('scrollY'), { timeout: 10_000 }).toBe(y)
    await lookUp(`at://${repo.did}/${POSTS}`)
    await listed(120)
    await page.evaluate('scrollTo(0, 1500)')
    await page.reload()
    await expectAt(1500)
    for (const link of ['#rows li:nth-child(20) a', '#crumbs a']) {
      await page.locator(link).evaluate((element) => element.click())
      await expectAt(0)
      await page.goBack()
      await expectAt(1500)
    }
    await page.goBack()
    await expectAt(0)
    await page.goForward()
    await expectAt(1500)
  })

  test('a search ignores accents, and finds a record by its address', async () => {
    const texts = ['Café in Łódź', 'cafe\u0301', 'cafe', 'かき', 'がき']
    const { page, repo, lookUp, listed } = await open({
      records: texts.map((text, n) => [keyOf(n), { text }]),
    })
    await lookUp(`at://${repo.did}/${POSTS}`)
    await listed(5)
    for (const [query, found] of [
      ['CAFE', [2, 1, 0]],
      ['lodz', [0]],
      ['café', [2, 1, 0]],
      ['かき', [3]],
      [`at://${repo.did}/${keyOf(1)}`, [1]],
      [`at://did:plc:${'b'.repeat(24)}/${keyOf(1)}`, []],
    ]) {
      await page.fill('#search', query)
      await expect
        .poll(() => page.locator('#rows .text').allTextContents(), { timeout: 10_000 })
        .toEqual(found.map((n) => texts[n]))
    }
  })

  test('on a phone, the end of a long file name can be seen', async () => {
    const { page, repo, outcome, expectNoSideScroll } = await open({ viewport: SCREENS[1] })
    await page.setInputFiles('#file', fileOf(`did-plc-${'a'.repeat(24)}@${repo.rev} (2).car`, repo.car()))
    await outcome('file-status')
    const isSeen = await page.locator('#file-status .note').evaluate((note) => {
      const text = document.createTreeWalker(note, NodeFilter.SHOW_TEXT).nextNode()
      const end = new Range()
      end.setStart(text, text.length - 12)
      end.setEnd(text, text.length)
      const [inner, outer] = [end, note].map((each) => each.getBoundingClientRect())
      return inner.left >= outer.left && inner.right <= outer.right + 1
    })
    expect(isSeen).toBe(true)
    await expectNoSideScroll()
  })
})

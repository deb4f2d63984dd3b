// A list of accounts that is long, or whose host misbehaves.
import { expect, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { serve } from '../support/http.js'
import { sendJson } from '../support/stand-in.js'
import { scoped } from '../support/suite.js'
import { until } from '../support/system.js'
import { spawnCommand } from './live/support.js'
import { prepare, versionOf } from './support.js'

const repos = await Promise.all([1, 2, 3, 4].map((seed) => versionOf(seed, 0, 1)))

/** One account on each page. `on(page)` may answer in its place. */
async function listed(on = () => false, cursorAfter = (page) => (page < 3 ? String(page + 1) : undefined)) {
  const scene = await prepare(repos)
  const pages = []
  const list = await scoped(
    serve((request, response) => {
      const page = Number(new URL(request.url, 'http://list').searchParams.get('cursor'))
      const { did, rev } = repos[page]
      if (pages.push(page) > 50) return sendJson(response, 200, { repos: [] })
      if (!on(page, response))
        sendJson(response, 200, { repos: [{ did, rev, active: true }], cursor: cursorAfter(page) })
    }),
  )
  return { ...scene, list: list.url, pages }
}

test('cursors that go round in a circle end the list with a warning', async () => {
  const { sync, list, pages } = await listed(undefined, (page) => String((page % 3) + 1))
  const { downloaded, warnings } = await sync({ list })
  expect([downloaded, warnings, pages]).toEqual([4, [expect.stringContaining('circle')], [0, 1, 2, 3]])
})

test("a proxy's one 400 is tried again", async () => {
  let refusals = 1
  const { sync, list } = await listed(
    (page, response) => page === 2 && refusals-- > 0 && !sendJson(response, 400, { error: 'BadRequest' }),
  )
  expect((await sync({ list })).downloaded).toBe(4)
})

async function killedAtThirdPage(on = () => false) {
  let hangs = true
  const scene = await listed((page, response) => page === 2 && (hangs || on(response)))
  const child = spawnCommand(scene, ['sync', 'dir', '--list', scene.list])
  const states = async () => (await inspectFolder(scene.dir)).accounts.map(({ rev }) => rev !== null)
  await until(() => scene.pages.includes(2))
  await expect.poll(states, { timeout: 20_000 }).toEqual([true, true])
  await child.stop('SIGINT')
  hangs = false
  scene.pages.length = 0
  return scene
}

test('a run that was stopped goes on from its page, and the next reads the whole list', async () => {
  const { sync, list, pages, accounts } = await killedAtThirdPage()
  const { downloaded, warnings } = await sync({ list, onChange: undefined })
  expect([downloaded, warnings, pages.splice(0)]).toEqual([
    2,
    [expect.stringContaining('read on from')],
    [2, 3],
  ])
  expect([(await sync({ list })).unchanged, pages]).toEqual([4, [0, 1, 2, 3]])
  expect(accounts.map(({ calls }) => calls.getRepo)).toEqual([1, 1, 1, 1])
})

test('a stored cursor that the host refuses is given up', async () => {
  const scene = await killedAtThirdPage(
    (response) => !scene.pages.includes(1) && !sendJson(response, 400, { error: 'InvalidRequest' }),
  )
  expect(await scene.sync({ list: scene.list })).toMatchObject({ downloaded: 2, unchanged: 2 })
})

test('a page that keeps failing does not keep the pages before it from being read again', async () => {
  const { sync, list, pages } = await listed((page, response) => page === 2 && !sendJson(response, 403, {}))
  for (let run = 0; run < 2; run++) await expect(sync({ list })).rejects.toThrow('403')
  expect(pages).toEqual([0, 1, 2, 2, 0, 1, 2])
})

// What a consumer hears of records that no run has listed for it.
import { copyFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { replay, tableOf } from '../support/replay.js'
import { until } from '../support/system.js'
import { spawnCommand } from './live/support.js'
import { C, D, nameOf, prepare, versionOf } from './support.js'

const repos = await Promise.all([1, 2].map((seed) => versionOf(seed, 0, 2)))
const [a, b] = repos

test.each([
  ['the whole folder', {}],
  ['that account', { accounts: b.did }],
])('the records of a file that is copied in are listed by a run for %s', async (_name, options) => {
  const { sync, command, cwd, dir, changes } = await prepare(repos)
  await sync({ accounts: a.did })
  await command(`sync other ${b.did}`)
  copyFileSync(join(cwd, 'other', nameOf(b)), join(dir, nameOf(b)))
  await sync(options)
  expect(replay(changes)).toEqual(tableOf(repos))
})

test('the first consumer of a filled folder with no database is warned', async () => {
  const { command, dir } = await prepare(repos)
  await command('sync dir --from list')
  rmSync(join(dir, '.star-lite'), { recursive: true })
  expect((await command('sync dir --changes -')).stderr).toContain('--replay')
})

test('accounts that are pending in a second selection outlast a restart', async () => {
  const scene = await prepare(repos)
  const { sync, accounts, dir } = scene
  await sync({ accounts: a.did, collections: C, onChange: undefined })
  const { getRepo } = accounts[1].on
  accounts[1].on.getRepo = () => {}
  const child = spawnCommand(scene, ['sync', 'dir', b.did, '--collection', D])
  await until(() => accounts[1].calls.getRepo > 0)
  await child.stop('SIGINT')
  accounts[1].on.getRepo = getRepo
  await sync({ onChange: undefined })
  const held = (await inspectFolder(dir)).accounts.map(({ did, records }) => [did, records])
  expect(Object.fromEntries(held)).toEqual({ [a.did]: 2, [b.did]: 2 })
})

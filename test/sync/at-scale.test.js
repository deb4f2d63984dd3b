import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { BIN } from '../support/command.js'
import { folderWith, linesOf, namesIn } from '../support/folder.js'
import { seeded } from '../support/random.js'
import { accountRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { replay } from '../support/replay.js'
import { inCollections } from '../support/repo.js'
import { scoped } from '../support/suite.js'
import { until } from '../support/system.js'
import { heldBy, NOTES, writerFor } from '../support/writer.js'

test.each([[[]], [[NOTES[0]]]])(
  "through writes, a deactivation and SIGKILLs, the change lines give the PDS's records: %j",
  async (collections) => {
    const pds = await scoped(startReference())
    const random = seeded(1 + collections.length)
    const accounts = []
    while (accounts.length < 8) {
      const account = await pds.createAccount(
        `account-${accounts.length}.test`,
        accountRecords(accounts.length, 60),
      )
      accounts.push({ ...account, next: writerFor(account, random), active: true })
    }
    const folder = await folderWith({ log: '' }, pds.plcUrl)
    const line = [
      'sync dir --changes log --concurrency 3',
      ...accounts.map(({ did }) => did),
      ...collections.map((name) => `--collection ${name}`),
    ].join(' ')
    const logSize = () => statSync(join(folder.cwd, 'log')).size
    const writeToAll = () => Promise.all(accounts.filter(({ active }) => active).map(({ next }) => next(20)))
    let killed = 0
    for (let round = 0; round < 5; round++) {
      if (round === 1) await accounts[0].agent.com.atproto.server.deactivateAccount({})
      if (round === 3) await accounts[0].agent.com.atproto.server.activateAccount()
      accounts[0].active = round < 1 || round >= 3
      for (let kills = 0; kills < 2; kills++) {
        await writeToAll()
        const before = logSize()
        const child = spawn(process.execPath, [BIN, ...line.split(' ')], { ...folder, stdio: 'ignore' })
        const exited = once(child, 'exit')
        await until(() => logSize() > before)
        await setTimeout(random.below(60))
        child.kill('SIGKILL')
        killed += Number((await exited)[1] === 'SIGKILL')
      }
      await writeToAll()
      const { code, stderr } = await folder.command(line)
      expect(code, stderr).toBe(0)
      const expected = {}
      for (const { did } of accounts.filter(({ active }) => active)) {
        const records = Object.entries((await heldBy(pds, did)).cids)
        expected[did] = Object.fromEntries(
          records.filter(([key]) => collections.length === 0 || inCollections(key, collections)),
        )
      }
      expect(replay(linesOf(folder.read('log')))).toEqual(expected)
    }
    const files = namesIn(join(folder.cwd, 'dir')).map((name) => `dir/${name}`)
    expect([files.length, killed > 5]).toEqual([8, true])
    expect(
      (
        await folder.command(
          ['verify', ...files, ...collections.flatMap((name) => ['--collection', name])].join(' '),
        )
      ).code,
    ).toBe(0)
  },
)

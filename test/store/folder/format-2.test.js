import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { expect, test } from 'vitest'
import { inspectFolder } from '../../../src/index.ts'
import { C } from '../../sync/support.js'
import { prepareLive } from '../../sync/live/support.js'
import { filesWith } from './support.js'

const TO_FORMAT_2 = `
  ${['root', 'key', 'servedBy'].map((column) => `ALTER TABLE files DROP COLUMN ${column};`).join('')}
  ALTER TABLE outbox DROP COLUMN kind; ALTER TABLE batches DROP COLUMN taken;
  CREATE TABLE old AS SELECT did, status AS state, NULL AS told, handle, pds, key, activeAt, error FROM accounts;
  DROP TABLE accounts; ALTER TABLE old RENAME TO accounts;
  DROP INDEX outboxByAccount; UPDATE batches SET id = parcel; PRAGMA user_version = 2;
  ${['notes', 'told', 'heads', 'commits', 'strays'].map((table) => `DROP TABLE ${table};`).join('')}`

test('a database of format 2 is read, and is followed with the changes that waited in it', async () => {
  const { accounts, dids, dir, relay, sync, follow, isCurrent, calls } = await prepareLive(2)
  await sync({ accounts: dids[0] })
  await sync({ accounts: dids[1], onChange: undefined })
  const database = new DatabaseSync(join(dir, '.star-lite/state.db'))
  database.exec(TO_FORMAT_2)
  database.exec(
    `INSERT INTO batches VALUES (-1, -1, 1, '${'once deleted'.repeat(9000)}'); DELETE FROM batches WHERE id = -1`,
  )
  database.close()
  expect((await inspectFolder(dir)).accounts.map(({ records }) => records)).toEqual([6, 6])
  await follow().hasResults(2)
  expect(await filesWith(dir, 'once deleted')).toEqual([])
  const before = calls()
  relay.emit('#commit', await accounts[0].write({ [`${C}/k0`]: null }))
  await isCurrent()
  expect(calls()).toBe(before)
})

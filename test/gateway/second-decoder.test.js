import { decompress } from '@mongodb-js/zstd'
import { expect, test } from 'vitest'
import { repoPath } from '../support/command.js'
import { open, ZSTD } from '../support/http.js'
import { bulkyRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { expectBytes, setUp, stalling } from '../support/suite.js'

test('@mongodb-js/zstd reads a body that was sent whole', async () => {
  const { upstream, gateway } = await setUp()
  const { repo } = upstream.host(await makeRepo({ count: 3000 }))
  const { headers, body } = await gateway.getRepo(repo.did, '', ZSTD)
  expect(headers['content-length']).toBe(String(body.length))
  expectBytes(await decompress(body), repo.starLite())
})

test('@mongodb-js/zstd reads a body that was streamed, and flushed on the way', async () => {
  const { upstream, gateway } = await setUp()
  const repo = await makeRepo({ records: bulkyRecords(1, 300, 25_000) })
  const stall = stalling(repo.car(), 6e6)
  upstream.host(repo, { getRepo: stall.handler })
  const client = await open(gateway.url + repoPath(repo.did), ZSTD)
  expect(client.headers['transfer-encoding']).toBe('chunked')
  setTimeout(stall.finish, 700)
  expectBytes(await decompress((await client.done).body), repo.starLite())
})

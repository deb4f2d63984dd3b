// Stock clients, pointed at the gateway only by their PLC URL.
import { AtpAgent } from '@atproto/api'
import { IdResolver } from '@atproto/identity'
import { verifyRepoCar } from '@atproto/repo'
import { afterAll, expect, test } from 'vitest'
import { repoPath } from '../support/command.js'
import { startGateway } from '../support/gateway.js'
import { get, serve } from '../support/http.js'
import { accountRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { metricOf } from '../support/relay.js'
import { sendJson } from '../support/stand-in.js'
import { expectError, scoped } from '../support/suite.js'
import { freePort } from '../support/system.js'

const pds = await startReference()
const port = await freePort()
const publicUrl = `http://127.0.0.1:${port}`
const gateway = await startGateway(pds.plcUrl, {
  port,
  publicUrl,
  defaultFormat: 'car',
  resolveHandle: pds.resolveHandle,
})
afterAll(() => gateway.stop().then(pds.stop))
const { did, agent, write, handle } = await pds.createAccount('sample-repo.test', accountRecords(1, 300))
const { blob } = (await agent.uploadBlob(Buffer.from('a blob'), { encoding: 'text/plain' })).data
await write([['com.example.file/one', { $type: 'com.example.file', blob }]])

test('@atproto/identity and @atproto/api fetch and verify a repo through the gateway, and reach a blob', async () => {
  // The library's own fetch refuses loopback.
  const { pds: service, signingKey } = await new IdResolver({
    plcUrl: `${publicUrl}/directory`,
    fetch,
  }).did.resolveAtprotoData(did)
  expect(service).toBe(publicUrl)
  const { sync, repo } = new AtpAgent({ service }).com.atproto
  expect((await verifyRepoCar((await sync.getRepo({ did })).data, did, signingKey)).creates).toHaveLength(301)
  expect((await sync.listBlobs({ did })).data.cids).toEqual([String(blob.ref)])
  expect(String(Buffer.from((await sync.getBlob({ did, cid: String(blob.ref) })).data))).toBe('a blob')
  expect(
    (await repo.listRecords({ repo: handle, collection: 'com.example.file' })).data.records,
  ).toHaveLength(1)
  expect(
    (await repo.getRecord({ repo: did, collection: 'com.example.file', rkey: 'one' })).data.uri,
  ).toContain(did)
})

test('so does a client that sends what Tap sends, and the document is otherwise unchanged', async () => {
  const [{ json: ours }, { json: real }] = [
    await gateway.get(`/directory/${did}`),
    await get(`${pds.plcUrl}/${did}`),
  ]
  expect(ours).toEqual({ ...real, service: [{ ...real.service[0], serviceEndpoint: publicUrl }] })
  const { origin } = new URL(ours.service[0].serviceEndpoint)
  const { signingKey } = (await gateway.get(`/identity/${did}`)).json
  expect(
    (await verifyRepoCar((await get(origin + repoPath(did))).body, did, signingKey)).creates,
  ).toHaveLength(301)
  const { headers } = await get(`${origin}/xrpc/com.atproto.sync.getBlob?did=${did}&cid=${blob.ref}`)
  expect(String((await get(headers.location)).body)).toBe('a blob')
  expectError(await gateway.get('/directory/did:plc:aaaaaaaaaaaaaaaaaaaaaaaa'), 404, 'RepoNotFound')
  expectError(await gateway.get('/nothing'), 404, 'NotFound')
})

test('a cold repo from a second gateway costs the reference PDS under 10 KB', async () => {
  await gateway.getRepo(did)
  const second = await scoped(startGateway(pds.plcUrl, { mirrorUrl: gateway.url }))
  const before = pds.calls.length
  const { body } = await second.getRepo(did, '', { 'accept-encoding': 'zstd' })
  expect(pds.calls.slice(before).filter((call) => !call.includes('getLatestCommit'))).toEqual([])
  expect(await metricOf(second, 'upstream_bytes_total')).toBeLessThan(body.length + 10_000)
})

test('it is off by default, and the lists come from the relay', async () => {
  const relay = await scoped(
    serve(({ url }, response) => sendJson(response, 200, { repos: [url], hosts: [url] })),
  )
  const plain = await scoped(startGateway(pds.plcUrl, { relayUrl: relay.url }))
  expectError(await plain.get(`/directory/${did}`), 404, 'NotFound')
  for (const path of ['listHosts?limit=5', 'listReposByCollection?collection=a.b.c&cursor=x'].map(
    (each) => `/xrpc/com.atproto.sync.${each}`,
  ))
    expect((await plain.get(path)).json).toEqual({ repos: [path], hosts: [path] })
})

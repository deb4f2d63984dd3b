// An app that mounts the plugin tests it with Fastify's `inject`, whose responses are not quite Node's.
import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { gateway } from '../../src/index.ts'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectBytes, scoped, scratchFolder } from '../support/suite.js'

test('a repo is served to an injected request', async () => {
  const repo = await makeRepo({ count: 12 })
  const upstream = await scoped(startStandIn())
  upstream.host(repo)
  const settings = { plcUrl: upstream.url, allowPrivateUpstreams: true, cacheDir: await scratchFolder() }
  const app = Fastify()
  onTestFinished(() => app.close())
  await app.register(gateway, { ...settings, workers: 1, prefix: '/m' })
  const response = await app.inject(`/m/repos/${repo.did}.car`)
  expect(response.statusCode).toBe(200)
  expectBytes(response.rawPayload, repo.car())
})

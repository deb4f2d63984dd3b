// An app that mounts the plugin tests it with Fastify's `inject`, whose requests have no socket.
import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import { gateway } from '../../src/index.ts'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectBytes, scoped, scratchFolder } from '../support/suite.js'

test.each([12, 30_000])('a repo of %i records is served to an injected request', async (count) => {
  const repo = await makeRepo({ count })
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

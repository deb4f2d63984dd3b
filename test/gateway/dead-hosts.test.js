// Hosts that accept a connection and never answer must not cost the other hosts anything.
import { request } from 'node:http'
import { expect, onTestFinished, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { repoPath } from '../support/command.js'
import { serve } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, setUp, stalling } from '../support/suite.js'
import { until } from '../support/system.js'

const times = (length, make) => Promise.all(Array.from({ length }, (_, index) => make(index)))
const repos = await times(80, (seed) => makeRepo({ seed, count: 3 }))
const latestCommitPath = (did) => `/xrpc/com.atproto.sync.getLatestCommit?did=${did}`

/** A gateway, and a way to ask it for new accounts, which are spread over so many hosts that never answer. */
async function withDeadHosts(count, settings) {
  const { upstream, gateway } = await setUp({ rateLimit: 0, ...settings })
  const calls = { open: 0 }
  const hang = (_request, response) => (calls.open++, response.on('close', () => calls.open--))
  const hosts = await times(count, () => scoped(serve(hang)))
  const clients = []
  const leave = () => clients.splice(0).forEach((client) => client.destroy())
  onTestFinished(leave)
  let accounts = 0
  /** Resolves once the gateway has looked the account up or has refused, to the client's answer so far. */
  async function ask(pathOf = repoPath) {
    const letters = [...String(++accounts).padStart(24, '0')].map((digit) => 'abcdefghij'[digit])
    const did = `did:plc:${letters.join('')}`
    const account = upstream.host({ ...repos[0], did }, { body: '', pds: hosts[accounts % count].url })
    const answer = {}
    const client = request(gateway.url + pathOf(did), { agent: false }, (response) => {
      answer.status = response.resume().statusCode
    })
    clients.push(client.on('error', () => {}).end())
    await until(() => account.calls.document > 0 || answer.status)
    return answer
  }
  const hangUps = () => gateway.logs.filter(({ outcome }) => outcome === 'hung_up').length
  return { upstream, gateway, hosts, calls, ask, leave, hangUps }
}

test('1,100 abandoned requests for 40 dead hosts cost 80 healthy hosts nothing', async () => {
  const { upstream, gateway, calls, ask, leave } = await withDeadHosts(40)
  for (const repo of repos) {
    const host = await scoped(startStandIn())
    upstream.host(host.host(repo).repo, { pds: host.url })
  }
  for (let batch = 0; batch < 11; batch++) {
    await times(100, (n) => ask(n % 4 ? repoPath : latestCommitPath))
    leave()
  }
  await times(80, async (n) => expectRepo(await gateway.getRepo(repos[n].did), repos[n].starLite()))
  // The dead hosts' calls have not timed out, so no healthy host has waited for that.
  expect(calls.open).toBeGreaterThan(300)
  expect(calls.open).toBeLessThanOrEqual(40 * 16)
  expect(gateway.parts.queue.depth).toBeLessThanOrEqual(1024)
})

test.each([
  ['getRepo', repoPath],
  ['getLatestCommit', latestCommitPath],
])('a %s that is shed closes its socket', async (_method, pathOf) => {
  const { gateway, hosts, calls, ask, leave, hangUps } = await withDeadHosts(20, { maxQueue: 4 })
  for (let sent = 1; sent <= 20; sent++) {
    expect(await ask(pathOf)).toEqual({})
    leave()
    await until(() => hangUps() === sent && calls.open === Math.min(sent, 4))
  }
  expect(gateway.parts.queue.depth).toBe(4)
  expect(hosts.map((host) => host.connections())).toEqual(Array(20).fill(1))
})

test('a download that has begun goes on with no client, and so does a job that still has one', async () => {
  const { upstream, gateway, calls, ask, leave, hangUps } = await withDeadHosts(1, { maxQueue: 3 })
  const [begun, wanted, late] = repos
  const stall = stalling(begun.car(), 10)
  const accounts = [upstream.host(begun, { getRepo: stall.handler })]
  const held = Promise.withResolvers()
  accounts.push(upstream.host(wanted, { getRepo: (_response, { usual }) => held.promise.then(usual) }))
  const quitters = [begun, wanted].map(({ did }) =>
    request(gateway.url + repoPath(did))
      .on('error', () => {})
      .end(),
  )
  await until(() => gateway.parts.admission.jobs === 1 && accounts[1].calls.getRepo === 1)
  const stayer = gateway.getRepo(wanted.did)
  await ask()
  await until(() => calls.open === 1)
  for (const quitter of quitters) quitter.destroy()
  leave()
  await until(() => hangUps() === 3)

  expectRepo(await gateway.getRepo(upstream.host(late).repo.did), late.starLite())
  await until(() => calls.open === 0)
  stall.finish()
  held.resolve()
  expectRepo(await stayer, wanted.starLite())
  expectRepo(await gateway.getRepo(begun.did), begun.starLite())
  expect(accounts.map(({ calls }) => calls.getRepo)).toEqual([1, 1])
})

test('clients that stay make way too, last first, once their host has been silent for a while', async () => {
  const clock = useFastClock()
  const { upstream, gateway, calls, ask } = await withDeadHosts(1, { maxQueue: 3 })
  const answers = [await ask(), await ask(), await ask()]
  await until(() => calls.open === 3)
  const { repo } = upstream.host(repos[0])
  clock.skip(2000)
  expectRepo(await gateway.getRepo(repo.did), repo.starLite())
  await until(() => answers[2].status)
  expect(answers).toEqual([{}, {}, { status: 503 }])
})

test('a host that keeps answering loses no job to a newcomer', async () => {
  const clock = useFastClock()
  const { upstream, gateway } = await setUp({ maxQueue: 3 })
  const held = []
  const hold = { getLatestCommit: (_response, { usual }) => held.push(usual) }
  const ask = (repo) => gateway.get(latestCommitPath(upstream.host(repo, hold).repo.did))
  const responses = repos.slice(0, 3).map(ask)
  await until(() => held.length === 3)
  clock.skip(5000)
  held.pop()()
  await until(() => gateway.parts.queue.depth === 2)
  responses.push(ask(repos[3]))
  await until(() => held.length === 3)
  expectError(await ask(repos[4]), 503, 'NotEnoughResources', '--max-queue')
  for (const answer of held) answer()
  for (const [n, response] of responses.entries())
    expect((await response).json.cid).toBe(String(repos[n].cid))
})

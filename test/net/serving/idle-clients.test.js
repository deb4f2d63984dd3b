import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { connect } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { openChannel } from '../../sync/tap/support.js'
import { repoPath } from '../../support/command.js'
import { get } from '../../support/http.js'
import { makeRepo } from '../../support/repo.js'
import { startStandIn } from '../../support/stand-in.js'
import { describeUnless, expectRepo, scoped, stalling } from '../../support/suite.js'
import { SECOND_ADDRESS, spawnServe, spawnTap } from './support.js'

const DESCRIPTORS = 200
const requestFor = (path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n`

/** Opens more connections than the server has descriptors, and sends the same text on each. */
async function crowd(port, text, host = '127.0.0.1') {
  const sockets = []
  onTestFinished(() => sockets.forEach((socket) => socket.destroy()))
  while (sockets.length < DESCRIPTORS + 50) {
    const socket = connect(port, host).on('error', () => {})
    sockets.push(socket.resume())
    await once(socket, 'connect')
    socket.write(text)
    if (text.endsWith('\r\n\r\n'))
      await new Promise((resolve) => socket.on('data', resolve).on('close', resolve))
  }
}

const expectWarning = (server, words) =>
  expect.poll(server.output, { timeout: 10_000 }).toContain(`only 200 file descriptors (ulimit -n): ${words}`)

describeUnless(process.platform !== 'linux' && 'this is not Linux', 'with few descriptors', () => {
  test.each([
    ['nothing', '', undefined],
    ['half a request', requestFor('/xrpc/_health'), undefined],
    ['a request that has been answered', `${requestFor('/xrpc/_health')}\r\n`, undefined],
    ['nothing to a further address', '', SECOND_ADDRESS],
  ])('the gateway closes clients that have sent %s, and goes on serving', async (_name, text, host) => {
    const upstream = await scoped(startStandIn())
    const gateway = await spawnServe(DESCRIPTORS, upstream.url)
    const [before, after] = await Promise.all([1, 2].map((seed) => makeRepo({ seed })))
    const download = stalling(before.car(), 100)
    upstream.host(before, { getRepo: download.handler })
    upstream.host(after)
    const getRepo = ({ did }) =>
      get(gateway.url + repoPath(did), { accept: 'application/x.microcosm.star-lite' })
    const oldest = getRepo(before)
    await download.reached

    await crowd(gateway.port, text, host)
    expect((await get(`${gateway.url}/xrpc/_health`)).status).toBe(200)
    expectRepo(await getRepo(after), after.starLite())
    download.finish()
    expectRepo(await oldest, before.starLite())
    await expectWarning(gateway, 'the idlest are being closed')
  })

  test("so does Tap's server, which keeps a quiet client of its channel", async () => {
    const tap = await spawnTap(DESCRIPTORS)
    const { socket } = await openChannel(tap.url)
    await crowd(tap.port, '')
    expect((await get(`${tap.url}/health`)).status).toBe(200)
    socket.ping()
    await once(socket, 'pong')
    await expectWarning(tap, 'the idlest are being closed')
  })

  test('if every client has a request in hand, the rest are refused, and the log says why', async () => {
    const tap = await spawnTap(DESCRIPTORS)
    // The "100 Continue" shows that the server has the request, whose body never comes.
    const head = 'POST /repos/add HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\nExpect: 100-continue'
    await crowd(tap.port, `${head}\r\n\r\n`)
    await expectWarning(tap, 'none is idle')
    // With none left for its database, the run would end.
    expect(readdirSync(`/proc/${tap.pid}/fd`).length).toBeLessThan(DESCRIPTORS - 10)
  })
})

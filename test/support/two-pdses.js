// Two reference PDSes on one directory, and a relay that lists both hosts but carries and lists the accounts of only one.
import { once } from 'node:events'
import { Frame } from '@atproto/xrpc-server'
import WebSocket from 'ws'
import { startKeepingRelay } from './firehose.js'
import { get } from './http.js'
import { startReference } from './reference.js'
import { heldBy, NOTES } from './writer.js'

export function readFrame(frame) {
  const { type, body } = Frame.fromBytes(frame)
  return { type, body }
}

export async function startTwoPdses(accountsEach) {
  const carried = await startReference()
  const { plcUrl } = carried
  const omitted = await startReference({ plcUrl })
  const relay = await startKeepingRelay(1000)
  const accounts = []
  for (const home of [carried, omitted]) {
    for (let index = 0; index < accountsEach; index++) {
      const records = [[`${NOTES[0]}/first`, { $type: NOTES[0], n: accounts.length }]]
      accounts.push({ ...(await home.createAccount(`account-${accounts.length}.test`, records)), home })
    }
  }
  relay.hosts = [carried, omitted].map(({ url }, index) => ({
    hostname: new URL(url).host,
    status: ['active', 'offline'][index],
    accountCount: 1,
  }))
  relay.repos = (await get(`${carried.url}/xrpc/com.atproto.sync.listRepos`)).json.repos
  const socket = new WebSocket(
    `${carried.url.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos?cursor=0`,
  )
  socket.on('message', (frame) => {
    relay.kept.push({ seq: (relay.seq = readFrame(frame).body.seq), frame })
    relay.send(frame)
  })
  await once(
    socket.on('error', () => {}),
    'message',
  )
  return {
    carried,
    omitted,
    relay,
    plcUrl,
    accounts,
    /** By DID and key, the CID of each record that the accounts' PDSes hold. */
    tableOf: async (some) =>
      Object.fromEntries(
        await Promise.all(some.map(async ({ home, did }) => [did, (await heldBy(home, did)).cids])),
      ),
    async stop() {
      socket.terminate()
      relay.stop()
      await omitted.stop()
      await carried.stop()
    },
  }
}

// A network whose accounts write and delete all the time, on hosts that fail in turns, with a record of what is true.
import { setTimeout } from 'node:timers/promises'
import { POST, startNetwork } from '../../test/support/network.js'
import { flipped } from '../../test/support/format.js'
import { sendJson, startCar } from '../../test/support/stand-in.js'

const HOSTS = 20
const WRITES_PER_SECOND = 40
/** Of the relay's events, so many are kept for a mirror that comes back. */
const KEPT_EVENTS = 5000
const LOST_EVENTS = 0.03
const SPELL = 3000

const FAULTS = {
  'is down': (response) => response.writeHead(503).end(),
  hangs: () => {},
  'limits the rate': (response) => response.writeHead(429, { 'retry-after': '1' }).end(),
  'cuts the body': (response, _usual, { repo }) =>
    startCar(response).write(repo.shuffledCar().subarray(0, 200), () => response.destroy()),
  'damages the body': (response, _usual, { repo }) =>
    startCar(response).end(flipped(repo.shuffledCar(), 150)),
  'exports an old version': (_response, usual, account) => {
    account.exported = account.versions.at(-3)
    usual()
    account.exported = undefined
  },
}

export async function startRestlessNetwork(random, accounts) {
  const network = await startNetwork({ hosts: HOSTS })
  const { relay, hosts } = network
  await network.fill(accounts)
  const byDid = new Map(network.accounts.map((account) => [account.did, account]))
  const counts = {}
  const count = (name) => (counts[name] = (counts[name] ?? 0) + 1)
  // One host lists another's accounts as its own, and one never ends its list.
  hosts[0].extraRows = network.accounts
    .filter(({ home }) => home === hosts[2])
    .map(({ did, repo }) => ({ did, head: String(repo.cid), rev: repo.rev, active: true }))
  hosts[1].list = (response, at, usual) =>
    at < accounts / HOSTS ? usual() : sendJson(response, 200, { repos: [], cursor: String(at + 1) })

  async function write(account) {
    const keys = [...account.records.keys()]
    const deletes = keys.length > 1 && random.below(2) === 0
    const key = deletes ? random.pick(keys) : `${POST}/k${account.versions.length}`
    const send = await account.write({ [key]: deletes ? null : { n: account.versions.length } }, true)
    if (random.next() < LOST_EVENTS) return count('events that the relay lost')
    send()
    count(deletes ? 'deletes' : 'creates')
    if (deletes) (account.deletes ??= []).push({ seq: relay.seq, rev: account.repo.rev })
  }

  function flip(account) {
    const active = account.status !== 'active'
    account.status = active ? 'active' : 'deactivated'
    account.hasBeenInactive = true
    relay.emit('#account', { did: account.did, active, ...(!active && { status: account.status }) })
    count('changes of status')
  }

  async function keepWriting(signal) {
    while (await setTimeout(1000 / WRITES_PER_SECOND, true, { signal }).catch(() => false)) {
      // A tenth of the accounts make half of the writes.
      const account = network.accounts[random.below(random.below(2) ? accounts : accounts / 10)]
      if (account.status !== 'active' || random.below(100) === 0) flip(account)
      else await write(account)
      relay.kept.splice(0, relay.kept.length - KEPT_EVENTS)
    }
  }

  async function keepFailing(signal) {
    do {
      network.takeCalls()
      for (const host of hosts) {
        const name = random.below(4) === 0 ? random.pick(Object.keys(FAULTS)) : undefined
        host.fault = FAULTS[name]
        if (name) count(`a host ${name}`)
      }
      if (random.below(10) === 0) (count('the relay hangs up'), relay.disconnect())
    } while (await setTimeout(SPELL, true, { signal }).catch(() => false))
    for (const host of hosts) host.fault = undefined
  }

  return Object.assign(network, {
    byDid,
    counts,
    /** Until the signal. Then every host is sound again. */
    stir: (signal) => Promise.all([keepWriting(signal), keepFailing(signal)]),
  })
}

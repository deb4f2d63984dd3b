// Two mirrors of one restless network. One is killed again and again, and both have to end with every account current.
import { setTimeout } from 'node:timers/promises'
import { spawnGateway } from '../../test/support/command.js'
import { restartable } from '../../test/support/fleet.js'
import { seeded } from '../../test/support/random.js'
import { temporaryFolder } from '../../test/support/system.js'
import { figure } from '../support/report.js'
import { disturb } from './chaos.js'
import { loadMirror, takeTar } from './mirror-client.js'
import { startRestlessNetwork } from './mirror-network.js'
import { PROBED, watch } from './watch.js'

const BUDGET = 512
const ACCOUNTS_PER_SECOND = 5
/** A host that has failed for a long time is not asked again at once. */
const CATCHING_UP = 240_000

/** Resolves to the seconds until its tar had exactly the active accounts' latest versions. Infinity if it never had. */
async function timeToCatchUp(mirror, { accounts }) {
  const active = accounts.filter(({ status }) => status === 'active')
  for (const start = performance.now(); performance.now() - start < CATCHING_UP; await setTimeout(1000)) {
    const { repos, hasPending = true } = (await takeTar(mirror)) ?? {}
    const isCurrent = ({ did, repo }) => repos.get(did)?.equals(repo.starLite())
    if (!hasPending && repos.size === active.length && active.every(isCurrent))
      return (performance.now() - start) / 1000
  }
  return Infinity
}

export async function soakMirror(seconds, seed) {
  const accounts = 20 * Math.ceil((ACCOUNTS_PER_SECOND * Math.min(seconds, 600)) / 20)
  const network = await startRestlessNetwork(seeded(seed), accounts)
  const folder = temporaryFolder()
  const flags = [
    ...['--all', '--relay-url', network.relay.url, '--sweep', `${Math.min(seconds / 4, 30)}s`],
    ...['--max-staleness', '1s', '--upstream-idle-timeout', '2s', '--rate-limit', 1e9],
    ...['--max-memory', `${BUDGET}MiB`],
  ]
  const mirrors = []
  for (const cacheDir of [`${folder.path}/1`, `${folder.path}/2`]) {
    const start = (port) => spawnGateway(network.plcUrl, cacheDir, flags, { port, ...PROBED })
    mirrors.push(Object.assign(await restartable(start), { cacheDir }))
  }
  const [survivor, mortal] = mirrors
  const answers = { outcomes: {}, wrong: [] }
  const signal = AbortSignal.timeout(seconds * 1000)
  try {
    const calm = network.stir(signal)
    const disturbing = disturb([mortal], undefined, seeded(seed + 1), Math.min(seconds / 3, 20), signal)
    const catchingUp = Promise.all([calm, disturbing]).then(() =>
      Promise.all(mirrors.map((mirror) => timeToCatchUp(mirror, network))),
    )
    const [events, watched, times] = await Promise.all([
      disturbing,
      watch(survivor, mirrors, signal, catchingUp),
      catchingUp,
      ...mirrors.map((mirror, index) =>
        loadMirror(mirror, network, seeded(seed + 2 + index), signal, answers),
      ),
    ])
    const slowest = Math.max(...times)
    return {
      ...answers,
      ...watched,
      budget: BUDGET,
      doc: 'bench/soak/mirror.md',
      faults: network.counts,
      events,
      rows: [[`From the last fault until both had all ${accounts} accounts right`, `${figure(slowest)} s`]],
      failures: [
        slowest === Infinity && 'a mirror never caught up',
        !answers.outcomes['verified, after a delete'] && 'no answer followed a proven delete',
      ],
    }
  } finally {
    await Promise.all(mirrors.map((mirror) => mirror.stop('SIGKILL')))
    network.stop()
    folder.stop()
  }
}

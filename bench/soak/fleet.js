// The shipped fleet in front of a faulty PDS, while replicas and Redis are killed.
import { startFleet } from '../../test/support/fleet.js'
import { seeded } from '../../test/support/random.js'
import { disturb } from './chaos.js'
import { load } from './client.js'
import { startFaultyUpstream } from './upstream.js'
import { PROBED, watch } from './watch.js'

const BUDGET = 256
const FLAGS = {
  'max-staleness': '1s',
  'cache-size': '48MiB',
  'upstream-idle-timeout': '2s',
  'rate-limit': 1e9,
  follow: true,
  'follow-staleness': '30s',
  'max-memory': `${BUDGET}MiB`,
}

export async function soakFleet(seconds, seed) {
  const upstream = await startFaultyUpstream(seeded(seed))
  const flags = Object.entries({ ...FLAGS, 'relay-url': upstream.relayUrl })
  const fleet = await startFleet(
    upstream.url,
    flags.flatMap(([flag, value]) => [`--${flag}`, value]),
    PROBED,
  )
  const signal = AbortSignal.timeout(seconds * 1000)
  // The first replica is never killed: only a process that lives through the whole run can show a leak.
  const [survivor, ...mortals] = fleet.replicas
  const [answers, events, watched] = await Promise.all([
    load(fleet.url, upstream, seeded(seed + 1), signal),
    disturb(mortals, fleet.redis, seeded(seed + 2), Math.min(seconds / 5, 20), signal),
    watch(survivor, fleet.replicas, signal),
  ]).finally(() => Promise.all([fleet.stop(), upstream.stop()]))
  return {
    ...answers,
    ...watched,
    budget: BUDGET,
    doc: 'bench/soak/fleet.md',
    faults: upstream.faults,
    events,
  }
}

import { Counter, Gauge, Registry } from 'prom-client'
import type { Live } from '../live.ts'

/** These are shown even when no account has them. Any other status is a PDS's own word, and is counted as `other`. */
const STATES = ['pending', 'active', 'error', 'deactivated', 'suspended', 'takendown', 'deleted', 'other']

export function metricsOf(live: Live): Registry {
  const registry = new Registry()
  const registers = [registry]
  const gauge = (name: string, help: string, read: () => number): Gauge =>
    new Gauge({
      name: `star_lite_sync_${name}`,
      help,
      registers,
      collect() {
        this.set(read())
      },
    })
  gauge('firehose_connected', 'Whether the firehose is connected', () => Number(live.status.isConnected))
  gauge('directory_stream_alive', "Whether the directory's stream is connected and caught up", () =>
    Number((live.parts.directory?.unbrokenSince ?? Infinity) < Infinity),
  )
  gauge('lag_seconds', "From the last event's own time to its arrival", () => live.status.lag)
  gauge('backlog', 'Changes that the consumer has yet to take', () => live.status.backlog)
  gauge('waiting_events', "Events that wait for their account's download", () => live.status.waitingEvents)
  gauge('files_behind', 'Accounts whose files have yet to catch up', () => live.parts.folder.journal.size)
  gauge(
    'journal_bytes',
    'Size of the commits that files have yet to catch up with',
    () => live.parts.folder.journal.bytes,
  )
  new Gauge({
    name: 'star_lite_sync_accounts',
    help: 'Accounts in each state',
    labelNames: ['state'],
    registers,
    collect() {
      for (const state of STATES) this.set({ state }, 0)
      for (const [state, count] of live.status.accounts)
        this.inc({ state: STATES.includes(state) ? state : 'other' }, count)
    },
  })
  new Counter({
    name: 'star_lite_sync_events_total',
    help: "The firehose's events, by what came of them",
    labelNames: ['outcome'],
    registers,
    collect() {
      this.reset()
      for (const [outcome, count] of live.status.events) this.inc({ outcome }, count)
    },
  })
  return registry
}

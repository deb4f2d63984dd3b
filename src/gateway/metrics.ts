import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client'
import type { Queue } from '../runtime/concurrency/queue.ts'
import type { Store } from '../store/cache/store.ts'
import type { Following } from './following/following.ts'
import type { MirrorStatus } from './mirror/status.ts'

const SECONDS = [0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 60, 600]

/** Every label takes its values from a short fixed list: none is a DID or a host. */
export class Metrics {
  readonly #registry = new Registry()
  #withProcess = false
  #saved = (): Promise<void> | undefined => undefined

  readonly requests = this.#counter('requests_total', 'Requests that have ended', [
    'route',
    'format',
    'outcome',
  ])
  readonly cache = this.#counter('cache_lookups_total', 'Repo requests, by how the snapshot was found', [
    'result',
  ])
  readonly diffs = this.#counter(
    'diffs_total',
    'Diffs asked of a PDS for a held repo, by what came of each',
    ['outcome'],
  )
  readonly answers = this.#counter('answers_total', 'Repo requests, by where their version came from', [
    'source',
  ])
  readonly bytesIn = this.#counter('upstream_bytes_total', 'Body bytes received from upstreams, as sent', [])
  readonly bytesOut = this.#counter('response_bytes_total', 'Bytes written to clients, headers included', [])
  readonly verificationFailures = this.#counter(
    'verification_failures_total',
    'Upstream answers that failed a check',
    ['reason'],
  )
  readonly upstreamSeconds = this.#histogram('upstream_seconds', 'Time until a PDS began its answer', [
    'call',
  ])
  readonly transcodeSeconds = this.#histogram(
    'transcode_seconds',
    "A worker task's time, with its waits for input",
    ['task'],
  )

  constructor(queue: Queue, store?: Store) {
    this.#gauge('queue_depth', 'Jobs that are running or waiting', () => queue.depth)
    if (!store) return
    this.#gauge('cache_bytes', 'Size of the cached files', () => store.usage.bytes)
    this.#gauge('cache_files', 'Number of cached files', () => store.usage.files)
  }

  watchFollowing(
    following: Following,
    directory: () => { readonly unbrokenSince: number } | undefined,
  ): void {
    this.#saved = () => following.store.saved()
    this.#gauge('firehose_connected', 'Whether the firehose is connected and answering', () =>
      Number(following.run?.stream.isConnected ?? false),
    )
    this.#gauge(
      'firehose_lag_seconds',
      "From the last event's own time to its arrival",
      () => following.run?.stream.lag ?? 0,
    )
    this.#gauge('directory_stream_alive', "Whether the directory's stream is connected and caught up", () =>
      Number((directory()?.unbrokenSince ?? Infinity) < Infinity),
    )
    new Counter({
      name: 'star_lite_firehose_events_total',
      help: 'Events of the firehose, by what came of each',
      labelNames: ['outcome'],
      registers: [this.#registry],
      collect() {
        this.reset()
        for (const [outcome, count] of following.outcomes)
          this.inc({ outcome: outcome === 'proven' ? 'journaled' : outcome }, count)
      },
    })
  }

  watchMirror(status: () => MirrorStatus, inDoubt: () => number): void {
    this.#gauges('mirror_accounts', "The mirror's accounts, by their state", () => status().accounts)
    this.#gauges(
      'mirror_hosts',
      'The hosts whose lists are read, and those of them that are done or failing',
      () => status().hosts,
    )
    this.#gauge('mirror_in_doubt', 'Accounts that have a question open', inDoubt)
    this.#gauge('mirror_bytes', 'The disk that the mirror takes', () => status().bytes)
    this.#gauge('mirror_full', 'Whether it takes no more accounts', () => Number(status().full))
    this.#gauge('mirror_cursor', 'The last event of the firehose that has been dealt with', () =>
      Number(status().cursor),
    )
    this.#gauge('mirror_lag_seconds', 'How far the mirror is behind the firehose', () => status().lagSeconds)
  }

  get contentType(): string {
    return this.#registry.contentType
  }

  /** A commit that is counted here outlasts a kill. */
  async render(): Promise<string> {
    // These start monitors that cannot be stopped, so a gateway that is never scraped does without them.
    if (!this.#withProcess) collectDefaultMetrics({ register: this.#registry })
    this.#withProcess = true
    const text = await this.#registry.metrics()
    await this.#saved()
    return text
  }

  #counter<Label extends string>(name: string, help: string, labelNames: Label[]): Counter<Label> {
    return new Counter({ name: `star_lite_${name}`, help, labelNames, registers: [this.#registry] })
  }

  #histogram<Label extends string>(name: string, help: string, labelNames: Label[]): Histogram<Label> {
    return new Histogram({
      name: `star_lite_${name}`,
      help,
      labelNames,
      buckets: SECONDS,
      registers: [this.#registry],
    })
  }

  #gauges(name: string, help: string, levels: () => Record<string, number>): void {
    new Gauge({
      name: `star_lite_${name}`,
      help,
      labelNames: ['state'],
      registers: [this.#registry],
      collect() {
        for (const [state, level] of Object.entries(levels())) this.set({ state }, level)
      },
    })
  }

  #gauge(name: string, help: string, level: () => number): void {
    new Gauge({
      name: `star_lite_${name}`,
      help,
      registers: [this.#registry],
      collect() {
        this.set(level())
      },
    })
  }
}

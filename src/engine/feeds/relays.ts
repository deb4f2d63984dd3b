// The firehoses of one or more relays, as one feed. A commit that several of them bring is proven and stored once.
import type { Place } from '../../net/firehose/continuity.ts'
import type { HttpClient } from '../../net/upstream/client.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { Sweeps } from '../sweeps.ts'
import { Coverage } from './coverage.ts'
import { Cursors } from './cursors.ts'
import { Events, type EventsParts } from './events.ts'
import { type Feed, MISSED, whileRunning } from './feed.ts'
import { Stream, type StreamParts } from './stream.ts'

/** How often the cursors are stored. */
const TICK = 50
/** Once one relay is connected, the others get this long before the run goes on without them. */
const STRAGGLERS = 1000
/** A relay stands by only while its events are no older than so many seconds, so that it can catch up at full speed. */
const STANDBY_LAG = 2

export interface RelaysParts extends Pick<StreamParts, 'keeper' | 'tasks' | 'isHeldBack' | 'warn'> {
  urls: string[]
  client: HttpClient
  sweeps: Sweeps
  events: Omit<EventsParts, 'hearsTakedowns'>
  /** Names the shard and the records that are kept, if those can differ from run to run. */
  scope?: string
}

export class Relays implements Feed {
  /** In the order of their URLs. */
  readonly streams: Stream[]
  readonly #parts: RelaysParts
  readonly #coverage: Coverage

  constructor(parts: RelaysParts) {
    const { urls, client, keeper, tasks, sweeps, isHeldBack } = parts
    const scopes = urls.map((url) => (parts.scope === undefined ? url : `${url} ${parts.scope}`))
    const cursors = new Cursors(keeper.notes, scopes)
    const warn = whileRunning(tasks, parts.warn)
    const warnOfBreak = spacedOut(tasks.clock, warn)
    this.#parts = parts
    this.#coverage = new Coverage({
      relays: scopes,
      progressOf: (scope) => this.streams[scopes.indexOf(scope)],
      notes: keeper.notes,
      sweeps,
      clock: tasks.clock,
      onMissed: (reason) => warnOfBreak(`${reason}. ${MISSED}`),
    })
    this.streams = scopes.map((scope, index) => {
      // Only the first relay is asked whether a takedown still stands, so only its word makes one. Another's is a reason to ask it.
      const events = new Events({ ...parts.events, hearsTakedowns: index === 0 })
      const onBreak: StreamParts['onBreak'] = (...gap) => this.#coverage.noteBreak(scope, ...gap)
      return new Stream({
        relay: { url: urls[index], client },
        keeper,
        tasks,
        events,
        cursors,
        scope,
        isHeldBack,
        onBreak,
        warn,
      })
    })
    for (const scope of scopes) if (!cursors.get(scope)) this.#coverage.noteBreak(scope, 0, false)
    this.#coverage.settle()
  }

  get isConnected(): boolean {
    return this.streams.some(({ isConnected }) => isConnected)
  }

  get isBehind(): boolean {
    return this.streams.some(({ isBehind }) => isBehind)
  }

  /** That of the relay which is furthest on. */
  get lag(): number {
    const connected = this.streams.filter(({ isConnected, place }) => isConnected && place)
    return Math.min(...(connected.length > 0 ? connected : this.streams).map(({ lag }) => lag))
  }

  /** The first relay's. */
  get place(): Place | undefined {
    return this.streams[0].place
  }

  async connect(): Promise<void> {
    const attempts = this.streams.map((stream) => stream.connect())
    const all = Promise.all(attempts)
    const afterSuccess = async (stream: Stream, index: number): Promise<unknown> => {
      await attempts[index]
      return stream.isConnected && attempts.length > 1 ? this.#parts.tasks.sleep(STRAGGLERS) : all
    }
    await Promise.race([all, ...this.streams.map(afterSuccess)])
  }

  async watch(onTick: () => void): Promise<never> {
    for (; ; await this.#parts.tasks.sleep(TICK)) {
      const isPrompt = ({ isLive, lag }: Stream): boolean => isLive && lag < STANDBY_LAG
      const leader = this.streams.find(isPrompt)
      for (const stream of this.streams) {
        stream.standBy(stream !== leader && isPrompt(stream))
        stream.pace()
      }
      this.saveCursor()
      onTick()
    }
  }

  saveCursor(): void {
    this.#coverage.settle()
    for (const stream of this.streams) stream.saveCursor()
  }

  close(): void {
    for (const stream of this.streams) stream.close()
  }
}

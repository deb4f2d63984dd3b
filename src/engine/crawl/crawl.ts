// Finds every account: reads each host's own list, then the relay's, and then checks the accounts that no list has shown.
// Each list goes at its own pace, so a host that hangs or never ends holds up only itself.
import { setImmediate } from 'node:timers/promises'
import { hostOf } from '../../format/account/did-document.ts'
import { hasGone } from '../../format/account/status.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { messageOf } from '../../format/errors.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { backoff } from '../../runtime/backoff.ts'
import { Scheduler, type Slot } from '../../runtime/concurrency/scheduler.ts'
import { GatewayError, hasCode } from '../../runtime/errors.ts'
import { Finder, type FinderParts } from '../find.ts'
import { rethrowIfFatal } from '../keeper.ts'
import type { Mention } from '../machine/messages.ts'
import { isWithin } from '../machine/step.ts'
import { Seen } from '../seen.ts'
import { HostList, type Round, type TakeRow } from './host-list.ts'
import { type ListedHost, readHosts } from './hosts.ts'
import { RowReader } from './rows.ts'

const TICK = 100
/** How many pages are worked on at a time. One that waits for its host lends its place. */
const PLACES = 16
/** A host's next page waits until fewer of its accounts are queued for a visit. */
const QUEUED_PER_HOST = 500
const AFTER_FAILURE = { first: 2000, last: 3_600_000 }
/** The hosts that are left count as stuck once they have given fewer than so many rows in this time. */
const STUCK = { rows: 20, time: 2000 }
/** A pass over all accounts is followed by a rest of so many times its length. */
const PASS_SPACING = 10
/** A run that ends goes on with a round that was begun within this time. */
const ROUND_LIFETIME = 12 * 3_600_000
/** Thousands of hosts are dead, so only so many are named in a round. */
const MAX_NAMED = 20

/** No list vouches for the account, so its PDS is asked. */
const PLAIN_CHECK: Mention = {}

export interface CrawlOptions {
  relayUrl: string
  /** There in a run that follows. A round begins with each era, and otherwise at this interval. */
  sweeps?: { readonly era: number; readonly every: number }
  /** Whether a round that has ended still counts after a restart. Otherwise each run reads the lists again. */
  outlastsRun?: boolean
}

export interface CrawlProgress {
  listed: number
  /** Those whose list has been read to its end, since the last break. */
  done: number
  /** Those whose list cannot be read now, or had to be cut short. */
  failing: number
  /** About how many accounts the other lists have yet to give, by the relay's counts. */
  accountsLeft: number
}

export class Crawl {
  /** The last fault of the relay's lists, if it still stands. */
  failure: { error: unknown } | undefined
  readonly #parts: FinderParts
  readonly #options: CrawlOptions
  readonly #pages: Scheduler<(slot: Slot) => Promise<void>>
  readonly #relay: HostList
  readonly #listsRead = Promise.withResolvers<void>()
  /** By their hosts. A relay that lists no hosts is taken for a PDS, and is then the only one. */
  #hosts = new Map<string, HostList>()
  #rows: RowReader
  #round: Round
  #isRepeat = false
  #isHurried = false
  /** When the relay is next asked for its hosts, and how often that has failed. */
  #askHosts = { at: 0, failures: 0 }
  #failedInRound = 0
  /** When the hosts' lists last moved fast enough, the rows that they have given, and when the last few of those began. */
  #activity = { at: 0, rows: 0, since: 0 }
  #waitingForRoom: Promise<void> | undefined
  /** Whether a list has ended since the last pass over the accounts began, and when the next may begin. */
  #pass = { isDue: true, isRunning: false, notBefore: 0 }

  constructor(parts: FinderParts, options: CrawlOptions) {
    const { clock, signal } = parts.tasks
    this.#parts = parts
    this.#options = options
    this.#rows = new RowReader(parts, undefined)
    this.#relay = new HostList(parts, { url: options.relayUrl }, true)
    this.#pages = new Scheduler({ places: PLACES, clock, widthOf: () => 1, run: (job, slot) => job(slot) })
    this.#round = JSON.parse(parts.keeper.notes.get('round') ?? '{}') as Round
    const stored = JSON.parse(parts.keeper.notes.get('hosts') ?? '{}') as Record<
      string,
      ListedHost[] | undefined
    >
    this.#setHosts(stored[options.relayUrl] ?? [])
    signal.addEventListener('abort', () => this.#pages.close(), { once: true })
  }

  get progress(): CrawlProgress {
    const progress = { listed: 0, done: 0, failing: 0, accountsLeft: 0 }
    for (const list of this.#lists()) {
      const { reading, listed } = list
      progress.listed++
      if (list.isFailing) progress.failing++
      else if (list.completeAt(this.#options.sweeps?.era) !== undefined) progress.done++
      else progress.accountsLeft += Math.max((listed.accounts ?? 0) - (reading?.rows ?? 0), 0)
    }
    return progress
  }

  /** The cursor of the last page of the relay's list that has been read. */
  get cursor(): string | undefined {
    return this.#relay.reading?.cursor
  }

  /** Resolves once each host's list has been read, has failed or is stuck. */
  get listsRead(): Promise<void> {
    return this.#listsRead.promise
  }

  /** The hosts that are read, as the relay lists them. Empty if it is taken for a PDS. */
  get hosts(): ReadonlyMap<string, { readonly listed: ListedHost }> {
    return this.#isRelayOnlyHost ? new Map() : this.#hosts
  }

  /** Whether every account has been checked in this era and lately, but for those that are due. */
  get hasCheckedAll(): boolean {
    const { isDone = false, era } = this.#round
    return isDone && era === this.#options.sweeps?.era && !this.#pass.isDue && !this.#pass.isRunning
  }

  /** Whether the host's list has been read to its end since the last break. */
  hasRead(host: string): boolean {
    return this.#hosts.get(host)?.completeAt(this.#options.sweeps?.era) !== undefined
  }

  /** Begins a new round now. */
  hurry(): void {
    this.#isHurried = true
  }

  /** One round, for a run that ends. Each list gets one try. Resolves to how many accounts the lists have given. */
  async once(finder: Finder, seen: Seen): Promise<number> {
    const { reporter, tasks } = this.#parts
    this.#rows = new RowReader(this.#parts, seen)
    if (this.#mayResume(ROUND_LIFETIME))
      reporter.warn(
        `the lists are read on from where the last run stopped. The accounts that were brought up to date since ${new Date(this.#round.startedAt).toISOString()} are left until the next run`,
      )
    else this.#beginRound()
    await this.#readHosts()
    const read = async (list: HostList): Promise<void> => {
      // A reading that an earlier round left unfinished is followed by a whole one.
      while (list.failures === 0 && !list.endIn(this.#round)) await this.#read(list)
    }
    const lists = this.#lists()
    let areRead = false
    const reading = Promise.all(lists.map((list) => tasks.start(read(list)))).then(() => (areRead = true))
    while (!areRead && !this.#areQuiet(lists, tasks.clock.now()))
      await Promise.race([reading, tasks.sleep(TICK)])
    const stuck = lists.filter(({ isOpen }) => isOpen).map(({ host }) => host)
    if (stuck.length > 0 && lists.length > 1)
      reporter.warn(`the run waits for the slow lists at ${stuck.slice(0, MAX_NAMED).join(', ')}`)
    await reading
    // It comes last, since an account's own host may know better, and each account is given only once.
    await read(this.#relay)
    await finder.readRows((row) => this.#mentionOf(row))
    this.#endRound()
    const hasNothing = this.#rows.given === 0 && !lists.some(({ reading }) => reading?.own)
    if (hasNothing && lists.some(({ isFailing }) => isFailing))
      this.failure ??= { error: new GatewayError('UpstreamFailure', "no host's list has given an account") }
    return this.#rows.given
  }

  /** Round after round, until the run is stopped. */
  async follow(): Promise<never> {
    const { tasks } = this.#parts
    const { every = Infinity } = this.#options.sweeps ?? {}
    if (!this.#mayResume(every)) this.#beginRound()
    // A restart does not pay for a pass over all accounts that the round has had.
    else if (this.#round.isDone) this.#pass.isDue = false
    await this.#readHosts()
    for (let asking: Promise<void> | undefined; ; await tasks.sleep(TICK)) {
      const { era, startedAt } = this.#round
      const now = tasks.clock.now()
      if (this.#isHurried || era !== this.#options.sweeps?.era || !isWithin(startedAt, every, now)) {
        this.#isRepeat = true
        this.#beginRound()
      }
      if (now >= this.#askHosts.at)
        asking ??= tasks.start(this.#readHosts().finally(() => (asking = undefined)))
      const lists = this.#lists()
      for (const list of lists) this.#readIfDue(list, now)
      if (!this.#areQuiet(lists, now) && now - this.#round.startedAt < every / 2) continue
      this.#listsRead.resolve()
      this.#readIfDue(this.#relay, now)
      const { isDue, isRunning, notBefore } = this.#pass
      if (isDue && !isRunning && now >= notBefore) void tasks.start(this.#checkTheRest())
    }
  }

  get #isRelayOnlyHost(): boolean {
    return this.#hosts.size === 1 && this.#hosts.has(this.#relay.host)
  }

  #lists(): HostList[] {
    return [...this.#hosts.values()].filter((list) => !this.#isBlocked(list))
  }

  #isBlocked({ host, isRelay }: HostList): boolean {
    return !isRelay && this.#parts.moderation.blocks?.hasHost(host) === true
  }

  #mayResume(lifetime: number): boolean {
    const { scope, tasks } = this.#parts
    const { sweeps, outlastsRun } = this.#options
    const round = this.#round
    const isOfThisRun = round.scope === scope && round.era === sweeps?.era
    return (
      isOfThisRun &&
      (!round.isDone || !!outlastsRun) &&
      isWithin(round.startedAt, lifetime, tasks.clock.now())
    )
  }

  #beginRound(): void {
    const { keeper, tasks, scope } = this.#parts
    const startedAt = Math.floor(tasks.clock.now())
    this.#round = { scope, era: this.#options.sweeps?.era, startedAt }
    keeper.notes.set('round', JSON.stringify(this.#round))
    this.#isHurried = false
    this.#askHosts.at = this.#failedInRound = 0
    this.#pass.isDue = true
    for (const list of [...this.#hosts.values(), this.#relay]) list.retryAt = 0
  }

  #endRound(): void {
    const { keeper, reporter } = this.#parts
    if (this.#round.isDone) return
    this.#round = { ...this.#round, isDone: true }
    keeper.notes.set('round', JSON.stringify(this.#round))
    const { reading, host } = this.#relay
    if (this.#failedInRound > MAX_NAMED)
      reporter.warn(`the lists of ${this.#failedInRound.toLocaleString('en')} hosts in all could not be read`)
    if (this.#isRepeat || !reading?.end) return
    if (this.#hosts.get(host) === this.#relay && reading.foreign > reading.own)
      reporter.warn(`${host} lists no hosts, so any account that its own list leaves out is missed`)
    if (this.#lists().every((list) => list.reading?.rows === 0 && !list.isFailing) && reading.rows === 0)
      reporter.warn(`the list at ${host} names no accounts`)
  }

  /** If the relay cannot be asked, the hosts that it gave last time are read. */
  async #readHosts(): Promise<void> {
    const { fetcher, keeper, tasks, reporter } = this.#parts
    const { relayUrl } = this.#options
    const which = `the list of hosts at ${this.#relay.host}`
    this.#askHosts.at = Infinity
    try {
      const { hosts, hasRows, fault } = await readHosts(fetcher, relayUrl, tasks.signal)
      if (fault !== undefined && !this.#isRepeat) reporter.warn(`${which} ${fault}`)
      if (!hasRows) return this.#noteNoHosts()
      keeper.notes.set('hosts', JSON.stringify({ [relayUrl]: hosts }))
      this.#setHosts(hosts)
      this.#askHosts.failures = 0
    } catch (error) {
      rethrowIfFatal(error, keeper, tasks.signal)
      // A PDS may answer a method that it lacks with a plain 400, as a proxy does when it cannot reach the relay.
      if (
        hasCode(error, 'MethodNotImplemented') ||
        (hasCode(error, 'InvalidRequest') && this.#isRelayOnlyHost)
      )
        return this.#noteNoHosts()
      this.#askHostsLater()
      if (!this.#options.sweeps) this.failure = { error }
      else if (this.#askHosts.failures === 1)
        reporter.warn(`${which} could not be read, and is tried again: ${messageOf(error)}`)
    }
  }

  /** The relay may be a PDS, or a proxy may have answered in its place, so it is asked again. */
  #noteNoHosts(): void {
    this.#askHostsLater()
    if (!this.#isRelayOnlyHost && this.#askHosts.failures === 1)
      this.#parts.reporter.warn(
        `${this.#relay.host} lists no hosts now, so those that it gave before are read`,
      )
  }

  #askHostsLater(): void {
    this.#askHosts.at = this.#parts.tasks.clock.now() + backoff(AFTER_FAILURE, ++this.#askHosts.failures)
  }

  #setHosts(listed: ListedHost[]): void {
    const hosts = new Map<string, HostList>()
    for (const each of listed) {
      const { host } = new URL(each.url)
      const list =
        host === this.#relay.host
          ? this.#relay
          : (this.#hosts.get(host) ?? new HostList(this.#parts, each, false))
      if (!list.isRelay) list.listed = each
      hosts.set(host, list)
    }
    this.#hosts = hosts.size > 0 ? hosts : hosts.set(this.#relay.host, this.#relay)
  }

  #readIfDue(list: HostList, now: number): void {
    if (!list.isOpen && now >= list.retryAt && (now >= list.rereadAt || !list.endIn(this.#round)))
      void this.#parts.tasks.start(this.#read(list))
  }

  /** Reads a list to its end, or until it fails. */
  async #read(list: HostList): Promise<void> {
    const { engine, keeper, tasks } = this.#parts
    const isReread = list.endIn(this.#round) !== undefined
    list.isOpen = true
    try {
      if (list.failures === 0) this.#activity.at = tasks.clock.now()
      while (!(await this.#readPage(list))) {
        list.failures = 0
        while (engine.waitingAt(list.host) >= QUEUED_PER_HOST) await tasks.sleep(TICK)
      }
      list.failures = 0
      this.#pass.isDue ||= this.#hosts.has(list.host) && !isReread
    } catch (error) {
      rethrowIfFatal(error, keeper, tasks.signal)
      this.#noteFailure(list, error)
    } finally {
      list.isOpen = false
    }
  }

  #readPage(list: HostList): Promise<boolean> {
    const { signal } = this.#parts.tasks
    const reading = new Promise<boolean>((resolve, reject) =>
      this.#pages.add(list.host, (slot) =>
        list.readOn(this.#round, this.#isRepeat, this.#take, slot).then(resolve, reject),
      ),
    )
    return unlessAborted(reading, signal)
  }

  readonly #take: TakeRow = async (row, source) => {
    const { engine, tasks } = this.#parts
    const activity = this.#activity
    if (source.isRelay) await tasks.until(() => engine.hasRoom)
    else if (!engine.hasRoomForHosts) {
      // All the lanes share one wait, which is tested again whenever any task ends.
      await (this.#waitingForRoom ??= tasks
        .until(() => engine.hasRoomForHosts)
        .finally(() => (this.#waitingForRoom = undefined)))
    }
    if (++activity.rows % STUCK.rows === 0) {
      const now = tasks.clock.now()
      if (now - activity.since < STUCK.time && !source.isRelay) activity.at = now
      activity.since = now
      // Rows that need no work involve no wait, and the stream and the clients need the event loop too.
      await setImmediate()
    }
    tasks.signal.throwIfAborted()
    return this.#rows.take(row, source)
  }

  #noteFailure(list: HostList, error: unknown): void {
    const { tasks, reporter, follows } = this.#parts
    list.retryAt = tasks.clock.now() + backoff(AFTER_FAILURE, ++list.failures, tasks.clock.random())
    if (list.failures > 1) return
    this.#pass.isDue = true
    if (list.isRelay && !follows) this.failure = { error }
    else if (list.isRelay || ++this.#failedInRound <= MAX_NAMED)
      reporter.warn(
        `the list at ${list.host} could not be read, ${follows ? 'and is tried again' : 'so some of its accounts may be missing'}: ${messageOf(error)}`,
      )
  }

  /** Whether all that is left are lists that fail or are stuck. */
  #areQuiet(lists: HostList[], now: number): boolean {
    if (!lists.some(({ isOpen, failures }) => isOpen && failures === 0)) return true
    return this.#pages.waiting === 0 && !this.#waitingForRoom && now - this.#activity.at > STUCK.time
  }

  async #checkTheRest(): Promise<void> {
    const { clock } = this.#parts.tasks
    const [startedAt, round, seen] = [clock.now(), this.#round, new Seen()]
    Object.assign(this.#pass, { isDue: false, isRunning: true })
    const finder = new Finder(this.#parts, seen, this.#isRepeat)
    await finder.readRows((row) => this.#mentionOf(row)).finally(() => seen.close())
    const now = clock.now()
    const rest = Math.min(PASS_SPACING * (now - startedAt), (this.#options.sweeps?.every ?? 0) / 4)
    Object.assign(this.#pass, { isRunning: false, notBefore: now + rest })
    const isRead = (list: HostList): boolean => list.failures > 0 || list.endIn(round) !== undefined
    if (round === this.#round && !this.#pass.isDue && this.#lists().every(isRead)) this.#endRound()
  }

  /** What to say of an account that no list may have shown. Undefined if it needs no check, or its host's list may yet come. */
  #mentionOf(row: AccountRow): Mention | undefined {
    const { keeper, tasks, follows } = this.#parts
    const [round, now] = [this.#round, tasks.clock.now()]
    // It is being worked on, or will be when its time comes.
    if (follows && row.dueAt !== null) return undefined
    const isCheckedSince = (time: number): boolean =>
      row.dueAt === null &&
      (!follows || row.era === round.era) &&
      isWithin(row.checkedAt ?? 0, now - time + 1, now)
    if (isCheckedSince(round.startedAt)) return undefined
    const list = this.#hosts.get(hostOf({ did: row.did, pds: row.pds ?? undefined }))
    if (!list || list.isFailing || this.#isBlocked(list)) return PLAIN_CHECK
    const completeAt = list.completeAt(round.era)
    if (completeAt === undefined || isCheckedSince(completeAt)) return undefined
    // Nothing is left to find out of an account that has gone and left no copy, until its host lists it again.
    return hasGone(row) && !keeper.hasCopy(row.did)
      ? undefined
      : { listed: 'omitted', fromHost: { era: round.era } }
  }
}

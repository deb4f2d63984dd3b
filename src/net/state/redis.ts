import { once } from 'node:events'
import { Redis } from 'ioredis'
import { systemClock, timeout } from '../../runtime/clock.ts'
import { messageOf } from '../../format/errors.ts'
import type { Log } from '../../runtime/log.ts'
import { LocalState, MAX_SKEW, type SharedState, type Table, timeLeft, type Window } from './local.ts'

const CONNECT_TIMEOUT = 2000
const COUNT = `
  local count = redis.call('INCR', KEYS[1])
  if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
  return {count, redis.call('PTTL', KEYS[1])}`
/** Takes the time now, and to lengthen the pause, its new end and time to live. The key's expiry bounds its stored end. */
const PAUSE = `
  local standing = tonumber(redis.call('GET', KEYS[1])) or 0
  local expiry = ARGV[1] + redis.call('PTTL', KEYS[1])
  if standing > expiry + ${MAX_SKEW} then standing = expiry end
  if not ARGV[2] or standing >= tonumber(ARGV[2]) then return standing end
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
  return ARGV[2]`

/** State in Redis, with a copy of this process's own part to serve on from while Redis is away. */
export class RedisState implements SharedState {
  readonly #local: LocalState
  readonly #redis: Redis
  readonly #log: Log
  #away = false
  #closed = false

  /** `entries` is for each table of the process's own copy. */
  constructor(url: string, log: Log, entries?: number) {
    this.#local = new LocalState(entries)
    this.#log = log
    this.#redis = new Redis(url, {
      keyPrefix: 'star-lite:',
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      commandTimeout: 500,
      connectTimeout: CONNECT_TIMEOUT,
      disconnectTimeout: 100,
      retryStrategy: (attempt) => Math.min(attempt * 100, 1000),
    })
    this.#redis.on('error', (error) => this.#lost(messageOf(error)))
    this.#redis.on('close', () => this.#lost('the connection closed'))
    this.#redis.on('ready', () => {
      if (this.#away) log.info('Redis is back: state is shared again')
      this.#away = false
    })
  }

  /** Waits for the first connection, or for its failure. A server that accepts it and says nothing gets a moment. */
  async connected(): Promise<void> {
    const signal = timeout(CONNECT_TIMEOUT)
    await Promise.race(['ready', 'close'].map((event) => once(this.#redis, event, { signal }))).catch(() =>
      this.#lost('it does not answer'),
    )
  }

  async get(table: Table, key: string): Promise<string | undefined> {
    return (await this.#try(() => this.#redis.get(`${table}:${key}`))) ?? this.#local.get(table, key)
  }

  async set(table: Table, key: string, value: string, ttl: number): Promise<void> {
    await this.#local.set(table, key, value, ttl)
    await this.#try(() => this.#redis.set(`${table}:${key}`, value, 'PX', Math.ceil(ttl)))
  }

  async delete(table: Table, key: string): Promise<void> {
    await this.#local.delete(table, key)
    await this.#try(() => this.#redis.del(`${table}:${key}`))
  }

  /** Redis may have been away when this process was asked for a longer pause than the one that it holds. */
  async pausedUntil(key: string): Promise<number> {
    const shared = await this.#try(() => this.#redis.eval(PAUSE, 1, `pause:${key}`, systemClock.wall()))
    return Math.max(Number(shared) || 0, await this.#local.pausedUntil(key))
  }

  async pause(key: string, asked: number): Promise<number> {
    const own = await this.#local.pause(key, asked)
    const shared = await this.#try(() =>
      this.#redis.eval(PAUSE, 1, `pause:${key}`, systemClock.wall(), own, timeLeft(own)),
    )
    return this.#local.pause(key, Number(shared) || own)
  }

  async count(client: string, window: number): Promise<Window> {
    const own = await this.#local.count(client, window)
    const shared = await this.#try(
      () => this.#redis.eval(COUNT, 1, `rate:${client}`, window) as Promise<number[]>,
    )
    return shared ? { count: shared[0], resetAt: systemClock.wall() + shared[1] } : own
  }

  close(): void {
    this.#closed = true
    this.#redis.disconnect()
  }

  async #try<T>(command: () => Promise<T>): Promise<T | undefined> {
    if (this.#away || this.#redis.status !== 'ready') return undefined
    try {
      return await command()
    } catch (error) {
      // A Redis that hangs would cost every request a time-out. Reconnecting waits for it in the background.
      if (!this.#away && !this.#closed) this.#redis.disconnect(true)
      this.#lost(messageOf(error))
      return undefined
    }
  }

  #lost(reason: string): void {
    if (this.#away || this.#closed) return
    this.#away = true
    this.#log.warn({ reason }, "Redis is unreachable: serving on with this process's own state")
  }
}

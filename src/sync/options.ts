// What a run can be asked to do, and the checks that come before it touches anything.
import type { Joining } from '../engine/feeds/events.ts'
import type { AccountSources } from '../engine/find.ts'
import { Shard } from '../engine/shard.ts'
import type { Options, SYNC_OPTIONS } from '../runtime/config/options.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { type Collections, normalizeCollections } from '../format/repo/selection.ts'
import type { Listeners } from './results.ts'

const DEFAULT_CONCURRENCY = 32

export interface RunOptions extends Listeners {
  /** DIDs or handles. With no source of accounts at all, those in the folder are brought up to date. */
  accounts?: string | Iterable<string> | AsyncIterable<string>
  /** The URL of a host whose `listRepos` names the accounts. Those in the folder that it omits are asked about too. */
  list?: string
  /** The relay for `follow`, `using` and `all`, by its HTTP or its WebSocket URL. Several are all followed. */
  relayUrl?: string | readonly string[]
  /** Follows by this Jetstream, and opens no firehose. Its events are only hints: each change is fetched from its PDS. */
  jetstreamUrl?: string
  /** Adds every account that the relay lists for one of these NSIDs, and with `follow` any that writes to one. */
  using?: string | readonly string[]
  /** Where `listReposByCollection` is, if the relay lacks it. */
  usingUrl?: string
  /** Adds every account that the relay or one of its hosts lists, and with `follow` any that it reports. */
  all?: boolean
  /** How often a run that follows reads its lists again, in seconds or with a unit. By default 12 hours. */
  sweep?: number | string
  /** The path of a file of DIDs and hosts, whose accounts count as taken down and are not fetched. */
  block?: string
  /** Does the same for an account that the relay has taken down or suspended. */
  relayTakedowns?: boolean
  /** `K/N` keeps only the K-th of N shares of the accounts, counting from 0. */
  shard?: string
  /** Goes on until the signal aborts, and delivers each change as the relay reports it. */
  follow?: boolean
  /** False keeps a run that follows from reading the directory's stream, so each key is believed for five minutes. */
  plcStream?: boolean
  /** How long an account's file may lack a live commit, in seconds or with a unit. By default 10 minutes. */
  maxFileLag?: number | string
  /** Adds a change with the verified handle before an account's first records, and whenever the handle changes. */
  identities?: boolean
  /** Keeps signed slices of these. With none, a folder of slices is updated with the collections that it remembers. */
  collections?: Collections
  concurrency?: number
  /** Deletes the files of an account that has gone, and those that were set aside for it. */
  prune?: boolean
  /** Lists every held record of an active account as created. It fetches nothing, unless the run follows. */
  replay?: boolean
  /** DIDs or handles to forget, with their files. With no source of accounts, nothing else is done. */
  remove?: string | readonly string[]
  signal?: AbortSignal
}

/** The same, parsed. */
export type RunSettings = Partial<
  Pick<Options, (typeof SYNC_OPTIONS)[number] | 'list' | 'concurrency' | 'remove'>
> &
  Pick<RunOptions, 'accounts' | 'signal' | keyof Listeners>

/** The options, checked. */
export interface CheckedOptions {
  sources: AccountSources
  joining: Joining
  relays: string[]
  /** There if the run follows. It then follows the relays, unless it has a Jetstream. */
  follows: { jetstream: string | undefined } | undefined
  /** The first relay, if the run takes every account of its hosts. */
  crawls: string | undefined
  shard: Shard
  collections: string[]
  places: number
}

export function checkRunOptions(options: RunSettings): CheckedOptions {
  const {
    accounts,
    list,
    usingUrl,
    jetstreamUrl: jetstream,
    concurrency: places = DEFAULT_CONCURRENCY,
    all = false,
  } = options
  const using = [...new Set(options.using)]
  const relays = [
    ...new Map(options.relayUrls?.map((url) => [new URL(url).href.replace(/\/+$/, ''), url])).values(),
  ]
  const needs = {
    '--using': using.length > 0 && usingUrl === undefined,
    '--all': all,
    following: options.follow && jetstream === undefined,
    '--relay-takedowns': options.relayTakedowns,
  }
  const [needsRelay] = Object.entries(needs).find(([, isNeeded]) => isNeeded) ?? []
  if (needsRelay && relays.length === 0)
    throw new ArgumentError(`${needsRelay} needs a relay: give --relay-url`)
  const [url, ...spareUrls] = usingUrl === undefined ? relays : [usingUrl]
  const lists = [
    ...(list === undefined ? [] : [{ url: list }]),
    ...using.map((collection) => ({ url, spareUrls, collection })),
  ]
  return {
    sources: { names: accounts, lists },
    joining: { all, using },
    relays,
    follows: options.follow || jetstream !== undefined ? { jetstream } : undefined,
    crawls: all ? relays[0] : undefined,
    shard: new Shard(options.shard),
    collections: normalizeCollections(options.collections),
    places,
  }
}

/** For a run on a backup. Live commits would reach its files without their blobs, and several at a time. */
export function requireWhole(
  path: string,
  { prune }: RunSettings,
  { collections, follows }: CheckedOptions,
): void {
  const [flag, reason] = prune
    ? ['--prune', 'it is never pruned']
    : collections.length > 0
      ? ['--collection', 'it holds whole repos']
      : follows !== undefined
        ? ['--follow', 'it is brought up to date by running it again']
        : []
  if (flag) throw new ArgumentError(`${quote(path)} is a backup, which takes no ${flag}: ${reason}`)
}

// The one table of options, behind the flags, the environment variables, `--help`, the library and the plugin.
import { availableParallelism, homedir } from 'node:os'
import { join } from 'node:path'
import { DEFAULT_ZSTD_LEVEL } from '../compression/compress.ts'
import { FORMAT_NAMES } from '../../format/codecs/formats.ts'
import { HIGHEST_LIMITS } from '../../format/repo/limits.ts'
import { PACKAGE_NAME } from '../manifest.ts'
import { LEAST_MEMORY } from '../memory/plan.ts'
import * as values from './values.ts'

export interface Option<T = unknown> {
  /** How `--help` shows the value. A switch has none, or one in brackets. */
  value: string
  help: string
  parse: values.Parser<T>
  /** The default, as a user would type it. */
  fallback?: string
  /** The default for a gateway that stands in for every PDS. Its clients take each answer for the PDS's own. */
  fallbackAsPds?: string
  /** The default, where it depends on the machine. */
  detect?: () => T
  /** The name that users know it by, if it shares that with another option. No command takes both. */
  knownAs?: string
  /** The flag, where that is not the option's name with hyphens. A secret has none, as `ps` would show it. */
  flag?: string | null
  short?: string
  /** It may be given several times, and its value is a list. */
  repeats?: true
  /** Every command that takes it also reads it from the environment. `serve` reads all of its options from there. */
  inEnvironment?: true
  /** Spaces at its ends are part of the value. */
  verbatim?: true
  /** What a number from a program means, where that is not what its digits mean. */
  ofNumber?: (value: number) => string
}

/** What a new backup has. A later run that gives neither keeps what the folder remembers. */
export const BACKUP_DEFAULTS = { keep: '90d', maxBlobSize: '1GiB' }

function userCacheDir(): string {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env
  if (XDG_CACHE_HOME) return join(XDG_CACHE_HOME, PACKAGE_NAME)
  if (process.platform === 'win32' && LOCALAPPDATA) return join(LOCALAPPDATA, PACKAGE_NAME)
  return join(homedir(), process.platform === 'darwin' ? 'Library/Caches' : '.cache', PACKAGE_NAME)
}

const httpUrl = values.url('https', 'http')

function onOrOff(help: string): Option<boolean> & { fallback: string } {
  return { value: '', help, parse: values.boolean, fallback: 'false' }
}

/** The options of `serve`. Other commands take some of them too. */
export const SETTINGS = {
  port: {
    value: 'N',
    help: 'Port to listen on; 0 picks a free one',
    parse: values.integer(0, 65535),
    fallback: '3000',
  },
  host: { value: 'ADDRESS', help: 'Address to listen on', parse: values.text, fallback: '127.0.0.1' },
  plcUrl: {
    value: 'URL',
    help: 'The did:plc directory',
    parse: httpUrl,
    fallback: 'https://plc.directory',
    inEnvironment: true,
  },
  relayUrl: {
    value: 'URL',
    help: 'The relay or PDS that lists repos, and that --follow follows',
    parse: values.relayUrl,
    inEnvironment: true,
  },
  follow: onOrOff("Keep running, and keep repos current from the relay's firehose"),
  all: onOrOff(
    'Take every account that the relay or one of its hosts lists. With serve, this makes a mirror',
  ),
  sweep: {
    value: 'TIME',
    help: 'While following, read the lists of accounts again this often',
    parse: values.timeout,
    fallback: '12h',
  },
  block: {
    value: 'FILE',
    help: 'Treat the DIDs and hosts in this file as taken down. It is read again when it changes',
    parse: values.path,
  },
  relayTakedowns: {
    value: '',
    help: 'Treat an account that the relay has taken down as taken down (default: on for a serve that follows, off for sync)',
    parse: values.boolean,
  },
  plcStream: {
    ...onOrOff("While following, believe a did:plc's key until the directory's stream replaces it"),
    fallback: 'true',
  },
  followStaleness: {
    value: 'TIME',
    help: 'Serve a followed repo this long without asking its PDS',
    parse: values.duration,
    fallback: '15min',
    fallbackAsPds: '0',
  },
  mirrorUrl: { value: 'URL', help: 'Fetch a repo that is not held from this mirror first', parse: httpUrl },
  publicUrl: {
    value: 'URL',
    help: "The gateway's own address, for /directory to name as each account's PDS",
    parse: httpUrl,
  },
  redisUrl: {
    value: 'URL',
    help: 'Redis, to share rate limits, pauses and DIDs in a fleet',
    parse: values.url('redis', 'rediss'),
  },
  cacheDir: {
    value: 'DIR',
    help: "Snapshots and spill files (default: the user's cache folder)",
    parse: values.path,
    detect: userCacheDir,
  },
  cacheSize: {
    value: 'SIZE',
    help: 'Disk for the cache, or for a mirror',
    parse: values.size(0),
    fallback: '10GiB',
  },
  maxStaleness: {
    value: 'TIME',
    help: 'Serve a snapshot this long without asking its PDS',
    parse: values.duration,
    fallback: '10s',
    fallbackAsPds: '0',
  },
  staleIfError: {
    value: 'TIME',
    help: 'Serve it this much longer while its PDS is down',
    parse: values.duration,
    fallback: '24h',
    fallbackAsPds: '0',
  },
  defaultFormat: {
    value: 'FORMAT',
    help: 'For requests that name none: star-lite, car or star-l0',
    parse: values.oneOf(FORMAT_NAMES),
    fallback: 'star-lite',
  },
  zstdLevel: {
    value: 'N',
    help: 'Compression level, 1 to 22',
    parse: values.integer(1, 22),
    fallback: String(DEFAULT_ZSTD_LEVEL),
  },
  workers: {
    value: 'N',
    help: 'Worker threads, as far as the memory allows (default: one a core, up to 8)',
    parse: values.integer(1, 256),
    detect: () => Math.min(availableParallelism(), 8),
  },
  maxMemory: {
    value: 'SIZE',
    help: "Bound on the process's RSS, from 256MiB, or 512MiB for a mirror (default: 256MiB a worker, or 80% of the container)",
    parse: values.size(LEAST_MEMORY),
  },
  allowPrivateUpstreams: {
    ...onOrOff('Let DID documents lead to HTTP and to private addresses'),
    inEnvironment: true,
  },
  upstreamIdleTimeout: {
    value: 'TIME',
    help: 'Give up on an upstream that is silent this long',
    parse: values.timeout,
    fallback: '30s',
    inEnvironment: true,
  },
  upstreamTimeout: {
    value: 'TIME',
    help: 'Give up on a download that takes this long',
    parse: values.timeout,
    fallback: '30min',
    inEnvironment: true,
  },
  upstreamConcurrency: {
    value: 'N',
    help: 'Calls to one host at a time',
    parse: values.integer(1, 4096),
    fallback: '16',
  },
  maxRepoSize: {
    value: 'SIZE',
    help: 'Largest decoded input, and largest output',
    parse: values.size(1, HIGHEST_LIMITS.maxRepoSize),
    fallback: '4GiB',
    inEnvironment: true,
  },
  maxRecordSize: {
    value: 'SIZE',
    help: 'Largest record',
    parse: values.size(1, HIGHEST_LIMITS.maxRecordSize),
    fallback: '1MiB',
    inEnvironment: true,
  },
  maxQueue: {
    value: 'N',
    help: 'Jobs running or waiting; half of them may wait for one host',
    parse: values.integer(1, 1e6),
    fallback: '1024',
  },
  rateLimit: {
    value: 'N',
    help: 'Requests for each client, or IPv6 /64, in 5 minutes; 0 is off',
    parse: values.integer(0, 1e12),
    fallback: '60000',
  },
  trustProxy: {
    value: '[HOPS|LIST]',
    help: "Take the client's address from X-Forwarded-For, behind one proxy, so many, or those in a list such as 10.0.0.0/8",
    parse: values.proxies,
    fallback: 'false',
  },
  contact: {
    value: 'TEXT',
    help: 'How PDS operators can reach you; goes in User-Agent',
    parse: values.headerText,
    inEnvironment: true,
  },
  shutdownTimeout: {
    value: 'TIME',
    help: 'How long running transfers get after SIGTERM',
    parse: values.timeout,
    fallback: '20s',
  },
  logLevel: {
    value: 'LEVEL',
    help: 'trace, debug, info, warn, error, fatal or silent',
    parse: values.oneOf(['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent']),
    fallback: 'info',
  },
} satisfies Record<string, Option>

export const OPTIONS = {
  ...SETTINGS,

  // Reading and writing one repo.
  gateway: {
    value: 'URL',
    help: 'Fetch repos through this gateway, not from their PDS',
    parse: values.orNone(httpUrl),
    inEnvironment: true,
  },
  collections: {
    flag: 'collection',
    value: 'NSID',
    help: 'Only this collection, or a prefix such as app.bsky.graph.*',
    parse: values.collection,
    repeats: true,
  },
  limit: {
    value: 'N',
    help: 'At most so many records of each repo',
    parse: values.integer(1, Number.MAX_SAFE_INTEGER),
  },
  after: {
    value: 'KEY',
    help: 'Only the records that come after this one, named as COLLECTION/RKEY',
    parse: values.text,
    verbatim: true,
  },
  reverse: onOrOff('Descending keys, so that the newest record of a collection comes first'),
  output: {
    short: 'o',
    value: 'FILE',
    help: 'A file, whose ending picks the format; a folder; or - for stdout (default: DID@REV.star-lite.zst)',
    parse: values.path,
    verbatim: true,
  },
  to: {
    value: 'FORMAT',
    help: "star-lite, car or star-l0, whatever the output's name; .zst or .gz may follow",
    parse: values.format,
  },
  force: onOrOff('Replace FILE without setting aside what it holds'),
  base: {
    value: 'OLD',
    help: 'An earlier version of the repo, to which IN is applied as a diff',
    parse: values.path,
    verbatim: true,
  },
  key: {
    value: 'DID_KEY',
    help: 'Check the signature under this key, with no look-up',
    parse: values.signingKey,
  },
  offline: onOrOff("Use no network: check no signature but a backup's, and accept an archive that has none"),
  did: { value: 'DID', help: 'Fail unless the archive is of this account', parse: values.did },
  json: onOrOff('Print JSON'),

  // Which accounts a run takes.
  from: {
    value: 'FILE',
    help: 'Read accounts from a list, a CSV or JSON; - is stdin',
    parse: values.path,
    repeats: true,
    verbatim: true,
  },
  column: {
    value: 'NAME',
    help: "The list's column of accounts, by name or by number from 1",
    parse: values.text,
  },
  list: { value: 'URL', help: "Take the accounts from this host's listRepos", parse: httpUrl },
  using: {
    value: 'NSID',
    help: 'Add every account that has records in this collection, by the relay',
    parse: values.nsid,
    repeats: true,
  },
  usingUrl: {
    value: 'URL',
    help: 'Where listReposByCollection is, if the relay lacks it',
    parse: httpUrl,
  },
  relayUrls: {
    ...SETTINGS.relayUrl,
    knownAs: 'relayUrl',
    help: 'A relay or PDS to follow, or to list repos. Each that is given is followed',
    repeats: true,
  },
  jetstreamUrl: {
    value: 'URL',
    help: 'Follow by this Jetstream, and not by a firehose. Each change is fetched from its PDS',
    parse: values.jetstreamUrl,
  },
  shard: {
    value: 'K/N',
    help: 'Keep only the K-th of N shares of the accounts, with K from 0',
    parse: values.shard,
  },
  remove: {
    value: 'ACCOUNT',
    help: 'Forget this account, and delete all of its files',
    parse: values.account,
    repeats: true,
  },
  concurrency: {
    value: 'N',
    help: 'Accounts at a time (default: 32, and 16 of one host)',
    parse: values.integer(1, 4096),
  },
  prune: onOrOff('Delete the files of an account that has gone, those in DIR/kept too'),
  maxFileLag: {
    value: 'TIME',
    help: "While following, write each commit into its account's file within this time",
    parse: values.timeout,
    fallback: '10min',
  },

  folder: {
    flag: null,
    value: 'DIR',
    help: "Where the library's iterator of changes keeps its state",
    parse: values.path,
    verbatim: true,
  },

  // Where a run's changes go.
  changes: {
    value: 'FILE',
    help: 'Append a JSON line for each change; - is stdout',
    parse: values.path,
    verbatim: true,
  },
  identities: onOrOff("Add a line to --changes with each account's verified handle"),
  replay: onOrOff(
    'List every held record as created, to --changes or stdout. Fetches nothing unless it follows',
  ),
  tap: {
    value: '[HOST:]PORT',
    help: "Follow, and serve Tap's protocol. Any host but loopback needs STAR_LITE_TAP_PASSWORD",
    parse: values.listenAddress,
  },
  webhook: { value: 'URL', help: "Follow, and post Tap's events here", parse: values.webhookUrl },
  tapPassword: {
    flag: null,
    value: 'TEXT',
    help: "The password of Tap's routes, which is also sent to the webhook",
    parse: values.orNone(values.text),
    inEnvironment: true,
    verbatim: true,
  },

  // Backups. The folder remembers these as they were typed.
  keep: {
    value: 'TIME',
    help: `Keep an earlier version this long, or forever; remembered (default: ${BACKUP_DEFAULTS.keep})`,
    parse: values.asTyped(values.retention),
    ofNumber: (seconds) => (seconds === Infinity ? 'forever' : `${seconds}s`),
  },
  maxBlobSize: {
    value: 'SIZE',
    help: `Largest blob; remembered (default: ${BACKUP_DEFAULTS.maxBlobSize})`,
    parse: values.asTyped(values.size(1)),
  },
} satisfies Record<string, Option>

type Table = typeof OPTIONS
export type OptionName = keyof Table
export const OPTION_NAMES = Object.keys(OPTIONS) as OptionName[]

/** Every option, parsed. Sizes are in bytes and times in milliseconds. */
export type Options = {
  [Name in OptionName]: Table[Name] extends { repeats: true }
    ? ReturnType<Table[Name]['parse']>[]
    : | ReturnType<Table[Name]['parse']>
      | (Table[Name] extends { fallback: string } | { detect: unknown } ? never : undefined)
}

export const LIMIT_OPTIONS = ['maxRepoSize', 'maxRecordSize'] as const
export const NETWORK_OPTIONS = [
  'plcUrl',
  'allowPrivateUpstreams',
  'upstreamIdleTimeout',
  'upstreamTimeout',
  'contact',
] as const

/** What `sync` takes beyond what a backup does, at a terminal and in the library. */
export const SYNC_OPTIONS = [
  'collections',
  'prune',
  'using',
  'usingUrl',
  'all',
  'sweep',
  'block',
  'relayTakedowns',
  'shard',
  'follow',
  'relayUrls',
  'jetstreamUrl',
  'plcStream',
  'maxFileLag',
  'identities',
  'replay',
  'tap',
  'webhook',
  'tapPassword',
] as const

export function describeOption(name: OptionName): Option {
  return OPTIONS[name]
}

/** As a program spells it. */
export function propertyOf(name: OptionName): string {
  return describeOption(name).knownAs ?? name
}

function hyphenated(name: OptionName): string {
  return propertyOf(name).replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)
}

/** Without its two dashes. Null for a secret. */
export function flagOf(name: OptionName): string | null {
  const { flag = hyphenated(name) } = describeOption(name)
  return flag
}

export const VARIABLE_PREFIX = 'STAR_LITE_'

export function variableOf(name: OptionName): string {
  return VARIABLE_PREFIX + hyphenated(name).replaceAll('-', '_').toUpperCase()
}

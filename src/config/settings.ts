import { availableParallelism, homedir } from 'node:os'
import { join } from 'node:path'
import { DEFAULT_ZSTD_LEVEL } from '../compression/compress.ts'
import { quote } from '../format/bytes/text.ts'
import { FORMAT_NAMES } from '../format/codecs/formats.ts'
import { ArgumentError } from '../format/errors.ts'
import { HIGHEST_LIMITS } from '../format/repo/limits.ts'
import { PACKAGE_NAME } from '../manifest.ts'
import { LEAST_MEMORY } from '../memory/plan.ts'
import * as values from './values.ts'

interface Setting<T> {
  /** How `--help` shows the value. A switch has none, or one in brackets. */
  value: string
  help: string
  parse: values.Parser<T>
  /** As a user would type it. */
  fallback?: string
  /** The default, where it depends on the machine. */
  detect?: () => T
}

function userCacheDir(): string {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env
  if (XDG_CACHE_HOME) return join(XDG_CACHE_HOME, PACKAGE_NAME)
  if (process.platform === 'win32' && LOCALAPPDATA) return join(LOCALAPPDATA, PACKAGE_NAME)
  return join(homedir(), process.platform === 'darwin' ? 'Library/Caches' : '.cache', PACKAGE_NAME)
}

const httpUrl = values.url('https', 'http')

/** The one table behind the flags, the environment variables, the plugin's options and `--help`. */
export const SETTINGS = {
  port: {
    value: 'N',
    help: 'Port to listen on; 0 picks a free one',
    parse: values.integer(0, 65535),
    fallback: '3000',
  },
  host: { value: 'ADDRESS', help: 'Address to listen on', parse: values.text, fallback: '127.0.0.1' },
  plcUrl: { value: 'URL', help: 'The did:plc directory', parse: httpUrl, fallback: 'https://plc.directory' },
  relayUrl: {
    value: 'URL',
    help: 'The relay or PDS that lists repos, and that --follow follows',
    parse: values.relayUrl,
  },
  follow: {
    value: '',
    help: "Keep held repos current from the relay's firehose",
    parse: values.boolean,
    fallback: 'false',
  },
  followStaleness: {
    value: 'TIME',
    help: 'Serve a followed repo this long without asking its PDS',
    parse: values.duration,
    fallback: '15min',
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
  cacheSize: { value: 'SIZE', help: 'Disk for the cache', parse: values.size(0), fallback: '10GiB' },
  maxStaleness: {
    value: 'TIME',
    help: 'Serve a snapshot this long without asking its PDS',
    parse: values.duration,
    fallback: '10s',
  },
  staleIfError: {
    value: 'TIME',
    help: 'Serve it this much longer while its PDS is down',
    parse: values.duration,
    fallback: '24h',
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
    help: "Bound on the process's RSS (default: 256MiB a worker, or 80% of the container)",
    parse: values.size(LEAST_MEMORY),
  },
  allowPrivateUpstreams: {
    value: '',
    help: 'Let DID documents lead to HTTP and to private addresses',
    parse: values.boolean,
    fallback: 'false',
  },
  upstreamIdleTimeout: {
    value: 'TIME',
    help: 'Give up on an upstream that is silent this long',
    parse: values.timeout,
    fallback: '30s',
  },
  upstreamTimeout: {
    value: 'TIME',
    help: 'Give up on a download that takes this long',
    parse: values.timeout,
    fallback: '30min',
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
  },
  maxRecordSize: {
    value: 'SIZE',
    help: 'Largest record',
    parse: values.size(1, HIGHEST_LIMITS.maxRecordSize),
    fallback: '1MiB',
  },
  maxQueue: {
    value: 'N',
    help: 'Jobs running or waiting; half of them may wait for one host',
    parse: values.integer(1, 1e6),
    fallback: '1024',
  },
  rateLimit: {
    value: 'N',
    help: 'Requests for each client in 5 minutes; 0 is off',
    parse: values.integer(0, 1e12),
    fallback: '60000',
  },
  trustProxy: {
    value: '[HOPS|LIST]',
    help: "Take the client's address from X-Forwarded-For",
    parse: values.proxies,
    fallback: 'false',
  },
  contact: {
    value: 'TEXT',
    help: 'How PDS operators can reach you; goes in User-Agent',
    parse: values.headerText,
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
} satisfies Record<string, Setting<unknown>>

export type SettingName = keyof typeof SETTINGS
export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[]

/** Sizes are in bytes and times in milliseconds. */
export type Config = {
  [Name in SettingName]:
    | ReturnType<(typeof SETTINGS)[Name]['parse']>
    | ((typeof SETTINGS)[Name] extends { fallback: string } | { detect: unknown } ? never : undefined)
}

/** Settings as users give them: a size or a time is a string with a unit, or a number of bytes or seconds. */
export type Settings = {
  [Name in SettingName]?: Config[Name] extends number
    ? number | string
    : Config[Name] | (Name extends 'trustProxy' ? boolean : never)
}

export function describeSetting(name: SettingName): Setting<unknown> {
  return SETTINGS[name]
}

export function flagOf(name: SettingName): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)
}

export function variableOf(name: SettingName): string {
  return `STAR_LITE_${flagOf(name).replaceAll('-', '_').toUpperCase()}`
}

export function resolveConfig(
  given: Partial<Record<SettingName, string | number | boolean | string[]>>,
  labelOf: (name: SettingName) => string = (name) => name,
): Config {
  const entries = SETTING_NAMES.map((name) => {
    const { parse, fallback, detect } = describeSetting(name)
    const text = given[name]?.toString().trim() ?? fallback
    if (text === undefined) return [name, detect?.()]
    try {
      return [name, parse(text)]
    } catch (error) {
      // A URL may hold a password.
      const shown = quote(text.replace(/[^/]*@/, '…@'), 100)
      throw new ArgumentError(`${labelOf(name)} takes ${(error as RangeError).message}, not ${shown}`)
    }
  })
  const config = Object.fromEntries(entries) as Config
  if (config.follow && config.relayUrl === undefined) {
    throw new ArgumentError(`${labelOf('follow')} needs a relay to follow: give --relay-url`)
  }
  return config
}

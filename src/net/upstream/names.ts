// Name look-ups that cannot block each other. `dns.lookup` runs two at a time on Node's thread pool, so two dead
// names would hold up every other host. These ask the name servers directly, and wait on no thread.
import type { LookupAddress } from 'node:dns'
import dns, { Resolver } from 'node:dns/promises'
import { readFileSync, statSync } from 'node:fs'
import { isIP } from 'node:net'
import { systemClock, timeout } from '../../runtime/clock.ts'
import { codeOf } from '../../runtime/errors.ts'
import { inSystemResolver } from './system-names.ts'

const HOSTS_FILE =
  process.platform === 'win32' ? `${process.env.SystemRoot}\\System32\\drivers\\etc\\hosts` : '/etc/hosts'
const QUERY_LIMITS = { timeout: 2000, tries: 2 }
/** Some name servers drop the queries of one family. This is how long its answer is awaited once the other has come. */
const WAIT_FOR = { 4: 2500, 6: 100 }
/** These say that no name server would take the query. They say nothing of the name, and no name can bring them about. */
const NO_NAME_SERVER = [
  'ECONNREFUSED',
  'EREFUSED',
  'ENOTINITIALIZED',
  'EFILE',
  'ELOADIPHLPAPI',
  'EADDRGETNETWORKPARAMS',
]
/** After this long with no answer the name server itself is tested, and it gets as long again. */
const PROBE_AFTER = 1000

function addressOf(address: string): LookupAddress {
  return { address, family: isIP(address) }
}

let hosts = { stamp: '', names: new Map<string, string[]>() }

function inHostsFile(name: string): string[] | undefined {
  try {
    const { ino, size, mtimeMs } = statSync(HOSTS_FILE)
    const stamp = `${ino} ${size} ${mtimeMs}`
    if (stamp !== hosts.stamp) {
      const names = new Map<string, string[]>()
      for (const line of readFileSync(HOSTS_FILE, 'utf8').toLowerCase().split('\n')) {
        const [address, ...aliases] = line.split('#')[0].trim().split(/\s+/)
        if (isIP(address))
          for (const alias of aliases) names.set(alias, [...(names.get(alias) ?? []), address])
      }
      hosts = { stamp, names }
    }
    return hosts.names.get(name)
  } catch {
    return undefined
  }
}

export function isNoSuchName(error: unknown): boolean {
  return codeOf(error) === 'ENOTFOUND' || codeOf(error) === 'ENODATA'
}

function lacksNameServer(error: unknown): boolean {
  return NO_NAME_SERVER.includes(codeOf(error) ?? '')
}

let probe: Promise<boolean> | undefined

/** Tells a dead name from a name server that is out of reach, by asking about the root, which any of them knows. */
function isNameServerSilent(): Promise<boolean> {
  probe ??= new Resolver({ timeout: PROBE_AFTER, tries: 1 })
    .resolveNs('.')
    .then(
      () => false,
      (error) => codeOf(error) === 'ETIMEOUT',
    )
    .finally(() => (probe = undefined))
  return probe
}

/** Undefined if no name server can be reached. */
async function inDns(name: string): Promise<string[] | undefined> {
  // A resolver for each look-up reads the system's settings as they are now, and shares no fate with another.
  const resolver = new Resolver(QUERY_LIMITS)
  const ask = async (query: Promise<string[]>, wait: number): Promise<string[]> => {
    const addresses = await query
    if (addresses.length > 0) timeout(wait).addEventListener('abort', () => resolver.cancel())
    return addresses
  }
  let isSilent = false
  const cancelProbe = systemClock.after(PROBE_AFTER, () => {
    void isNameServerSilent().then((silent) => {
      isSilent = silent
      if (silent) resolver.cancel()
    })
  })
  const answers = await Promise.allSettled([
    ask(resolver.resolve4(name), WAIT_FOR[6]),
    ask(resolver.resolve6(name), WAIT_FOR[4]),
  ])
  cancelProbe()
  const addresses = answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []))
  if (addresses.length > 0) return addresses
  const [v4] = answers
  if (isSilent || (v4.status === 'rejected' && lacksNameServer(v4.reason))) return undefined
  throw v4.status === 'rejected'
    ? v4.reason
    : Object.assign(new Error(`${name} has no address`), { code: 'ENODATA' })
}

/** The system's resolver has the last word where DNS cannot be asked, and for a local name that DNS promptly denies. */
async function find(host: string, local: boolean): Promise<string[]> {
  const name = host.toLowerCase().replace(/\.$/, '')
  if (isIP(name)) return [name]
  const listed = inHostsFile(name)
  if (listed) return listed
  if (/(^|\.)localhost$/.test(name)) return ['127.0.0.1', '::1']
  const addresses = await inDns(name).catch((error: unknown) => {
    const isLocalName = !name.includes('.') || name.endsWith('.local')
    if (!local || !(isNoSuchName(error) || (isLocalName && codeOf(error) !== 'ETIMEOUT'))) throw error
  })
  return addresses ?? inSystemResolver(host)
}

/** A host's addresses, IPv4 first. With `local`, search domains and mDNS apply. */
export async function addressesOf(host: string, local: boolean): Promise<LookupAddress[]> {
  return (await find(host, local)).map(addressOf).sort((a, b) => a.family - b.family)
}

/** The system's resolver gives only addresses, so this has nothing to fall back on. */
export function textRecordsOf(name: string): Promise<string[][]> {
  const resolver = new Resolver(QUERY_LIMITS)
  // A program that embeds us may have chosen its name servers with `dns.setServers`.
  resolver.setServers(dns.getServers())
  return resolver.resolveTxt(name).catch((cause: unknown) => {
    if (!lacksNameServer(cause)) throw cause
    const advice = "Give the account's DID instead"
    throw new Error(`no name server could be asked for its TXT record (${codeOf(cause)}). ${advice}`, {
      cause,
    })
  })
}

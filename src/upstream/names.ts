// Name look-ups that cannot block each other. `dns.lookup` runs two at a time on Node's thread pool, so two dead
// names would hold up every other host. These ask the name servers directly, and wait on no thread.
import type { LookupAddress } from 'node:dns'
import dns, { Resolver } from 'node:dns/promises'
import { readFileSync, statSync } from 'node:fs'
import { isIP } from 'node:net'
import { setTimeout } from 'node:timers/promises'
import { codeOf } from '../errors.ts'

const HOSTS_FILE =
  process.platform === 'win32' ? `${process.env.SystemRoot}\\System32\\drivers\\etc\\hosts` : '/etc/hosts'
const PATIENCE = { timeout: 2000, tries: 2 }
/** Some name servers drop the queries of one family. This is how long its answer is awaited once the other has come. */
const WAIT_FOR = { 4: 2500, 6: 100 }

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

async function inDns(name: string): Promise<string[]> {
  // A resolver for each look-up reads the system's settings as they are now, and shares no fate with another.
  const resolver = new Resolver(PATIENCE)
  const ask = async (query: Promise<string[]>, wait: number): Promise<string[]> => {
    const addresses = await query
    if (addresses.length > 0) void setTimeout(wait, 0, { ref: false }).then(() => resolver.cancel())
    return addresses
  }
  const answers = await Promise.allSettled([
    ask(resolver.resolve4(name), WAIT_FOR[6]),
    ask(resolver.resolve6(name), WAIT_FOR[4]),
  ])
  const addresses = answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []))
  if (addresses.length > 0) return addresses
  const [v4] = answers
  throw v4.status === 'rejected'
    ? v4.reason
    : Object.assign(new Error(`${name} has no address`), { code: 'ENODATA' })
}

/**
 * A host's addresses, IPv4 first. With `local`, a name that DNS promptly denies goes on to the system's resolver,
 * which knows search domains and mDNS.
 */
export async function addressesOf(host: string, local: boolean): Promise<LookupAddress[]> {
  const name = host.toLowerCase().replace(/\.$/, '')
  const known = isIP(name)
    ? [name]
    : (inHostsFile(name) ?? (/(^|\.)localhost$/.test(name) ? ['127.0.0.1', '::1'] : undefined))
  try {
    return (known ?? (await inDns(name))).map(addressOf).sort((a, b) => a.family - b.family)
  } catch (error) {
    const isLocalName = !name.includes('.') || name.endsWith('.local')
    if (!local || !(isNoSuchName(error) || (isLocalName && codeOf(error) !== 'ETIMEOUT'))) throw error
    return dns.lookup(host, { all: true })
  }
}

export function textRecordsOf(name: string): Promise<string[][]> {
  const resolver = new Resolver(PATIENCE)
  // A program that embeds us may have chosen its name servers with `dns.setServers`.
  resolver.setServers(dns.getServers())
  return resolver.resolveTxt(name)
}

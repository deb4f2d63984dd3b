// A network of any number of small accounts on 100 hosts. An account is worked out from its number, so none takes memory.
import { hash } from 'node:crypto'
import { createRequire } from 'node:module'
import { encode } from '@ipld/dag-cbor'
import { base32 } from 'multiformats/bases/base32'
import { addDirectoryStream } from '../../test/support/directory.js'
import { startKeepingRelay } from '../../test/support/firehose.js'
import { serve } from '../../test/support/http.js'
import { tidOf } from '../../test/support/records.js'
import { blockOf, carOf, frameOf } from '../../test/support/repo.js'
import { documentOf, sendJson, startCar } from '../../test/support/stand-in.js'
import { smallAuthors } from './commits.js'
import { FIRST_SEQ, floodOf } from './flood.js'

export const HOSTS = 100
const PAGE_SIZE = 1000
const FIRST_REV = tidOf(1.75e15)

/** The last five of a DID's 15 bytes are the account's number. */
function didAt(index) {
  const bytes = hash('sha256', String(index), 'buffer').subarray(0, 15)
  bytes.writeUIntBE(index, 10, 5)
  return `did:plc:${base32.baseEncode(bytes)}`
}

const indexOf = (did) => Buffer.from(base32.baseDecode(did.slice(-8))).readUIntBE(0, 5)

/** The trees and keys that the accounts share. There are more keys than any program keeps decoded. */
export async function kindsOfAccount(count) {
  return (await smallAuthors(count, 2)).map(({ tree, privateKey, signingKey, first }) => ({
    tree,
    key: { privateKey, signingKey },
    secret: Buffer.from(privateKey.export({ format: 'jwk' }).d, 'base64url'),
    // No program here reads a list's `head`, and signing each account's own would double the work.
    head: String(first.cid),
  }))
}

export async function startBenchNetwork(kinds, accounts) {
  const { ecdsaSign } = createRequire(import.meta.url)('secp256k1')
  const kindOf = (index) => kinds[Math.floor(index / HOSTS + index) % kinds.length]
  const rowAt = (index) => ({ did: didAt(index), head: kindOf(index).head, rev: FIRST_REV, active: true })
  const network = { accounts, didAt, downloads: 0, otherCalls: 0 }

  /** Its first version, as a PDS would export it. */
  network.carAt = (index) => {
    const { tree, secret } = kindOf(index)
    const unsigned = { did: didAt(index), version: 3, rev: FIRST_REV, prev: null, data: tree.root }
    const commit = blockOf(
      encode({ ...unsigned, sig: ecdsaSign(hash('sha256', encode(unsigned), 'buffer'), secret).signature }),
    )
    return Buffer.concat([carOf(commit.cid, []), frameOf(commit), tree.body])
  }
  const answer = (host) => (request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://host')
    if (pathname.endsWith('.listRepos')) {
      const repos = []
      let index = Number(searchParams.get('cursor') ?? host)
      for (; index < accounts && repos.length < PAGE_SIZE; index += HOSTS) repos.push(rowAt(index))
      return sendJson(response, 200, { repos, cursor: repos.length > 0 ? String(index) : undefined })
    }
    if (!pathname.endsWith('.getRepo')) return (network.otherCalls++, sendJson(response, 501, {}))
    network.downloads++
    startCar(response).end(network.carAt(indexOf(searchParams.get('did'))))
  }
  const hosts = await Promise.all(Array.from({ length: HOSTS }, (_, host) => serve(answer(host))))
  const directory = await serve((request, response) => {
    const url = new URL(request.url, 'http://directory')
    if (url.pathname === '/export') return directory.on.export(response, url)
    const did = decodeURIComponent(url.pathname.slice(1))
    const index = indexOf(did)
    sendJson(
      response,
      200,
      documentOf({ did, signingKey: kindOf(index).key.signingKey }, hosts[index % HOSTS].url),
    )
  })
  const operations = addDirectoryStream(Object.assign(directory, { on: {} }))
  const announcing = setInterval(
    () => (operations.kept.splice(0, operations.kept.length - 100), operations.announce()),
    1000,
  )
  const relay = await startKeepingRelay(PAGE_SIZE)
  relay.hosts = hosts.map(({ url }) => ({
    hostname: new URL(url).host,
    status: 'active',
    accountCount: accounts / HOSTS,
  }))

  const [authors, floods] = [new Map(), new Map()]
  const events = { seq: FIRST_SEQ }
  return Object.assign(network, {
    plcUrl: directory.url,
    relay,
    events,
    recordsAt: (index) => kindOf(index).tree.records,
    /** Has the relay list every account too, as Tap reads no other list. */
    listAtRelay: () => void (relay.repos = Array.from({ length: accounts }, (_, index) => rowAt(index))),
    /** Sends the account's next commit. They make a like and take it back, in turn. The hosts know nothing of them. */
    write(index) {
      const kind = kindOf(index)
      if (!floods.has(kind)) floods.set(kind, floodOf(kind.tree, kind.key, events))
      if (!authors.has(index)) authors.set(index, { did: didAt(index), rev: FIRST_REV, commits: 1 })
      relay.send(floods.get(kind)(authors.get(index)))
    },
    versionAt: (index) => {
      const { rev = FIRST_REV, commits = 1 } = authors.get(index) ?? {}
      return { rev, records: kindOf(index).tree.records + ((commits - 1) % 2) }
    },
    stop() {
      clearInterval(announcing)
      for (const server of [operations, directory, relay, ...hosts]) server.stop()
    },
  })
}

// Clients that hold a mirror's answers to what the accounts signed, and to the deletes that its cursor has passed.
import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { zstdDecompressSync } from 'node:zlib'
import { repoPath } from '../../test/support/command.js'
import { get, ZSTD } from '../../test/support/http.js'
import { run, temporaryFolder } from '../../test/support/system.js'

const CLIENTS = 4
const BETWEEN_TARS = 5000
const FAIR_ERRORS =
  /^(Invalid(Repo|Signature)|Upstream(Failure|Timeout)|RateLimitExceeded|NotEnoughResources)$/

/** A delete is proven once the mirror has the account's key and its cursor has passed the event. */
function expectVersion(account, starLite, { cursor, knownAt }) {
  const version = account.versions.findLast((each) => each.starLite().equals(starLite))
  assert(version, 'the answer is no version that the account has signed')
  const since = knownAt.get(account.did) ?? Infinity
  const proven = account.deletes?.findLast(({ seq }) => since < seq && seq <= cursor)
  assert(!(version.rev < proven?.rev), `rev ${version.rev} has a record that was deleted at ${proven?.rev}`)
  return proven !== undefined
}

/** By DID, each repo's STAR-lite. Undefined if the transfer has failed. */
export async function takeTar({ url }) {
  const { path, stop } = temporaryFolder()
  try {
    const script = 'mkdir repos && curl -fsS -m 60 -D headers "$0" | tar x -C repos'
    const { code } = await run('bash', ['-o', 'pipefail', '-c', script, `${url}/repos.tar`], { cwd: path })
    if (code !== 0) return undefined
    const names = readdirSync(`${path}/repos`)
    const entryOf = (name) => [
      name.split('.')[0].replaceAll('-', ':'),
      zstdDecompressSync(readFileSync(`${path}/repos/${name}`)),
    ]
    return {
      cursor: Number(/star-lite-cursor: (\d+)/i.exec(readFileSync(`${path}/headers`, 'utf8'))[1]),
      repos: new Map(names.filter((name) => name !== 'pending.txt').map(entryOf)),
      hasPending: names.includes('pending.txt'),
    }
  } finally {
    stop()
  }
}

export async function loadMirror(mirror, network, random, signal, { outcomes, wrong }) {
  /** By DID, the relay's `seq` when the mirror was first seen to hold the account. */
  const knownAt = new Map()
  const pause = (time) => setTimeout(time, true, { signal }).catch(() => false)

  async function request() {
    const { accounts } = network
    const account = accounts[random.below(random.below(2) ? accounts.length : accounts.length / 10)]
    const status = await get(`${mirror.url}/status.json`).catch(() => undefined)
    const response = status && (await get(mirror.url + repoPath(account.did), ZSTD).catch(() => undefined))
    if (!response?.complete || status.status !== 200) return (await pause(200), 'broken transfer')
    const error = response.json?.error
    if (error === 'RepoDeactivated') assert(account.hasBeenInactive, `${account.did} was never deactivated`)
    else if (response.status !== 200) assert.match(String(error), FAIR_ERRORS)
    if (response.status !== 200) return error
    const followsDelete = expectVersion(account, response.decoded(), { cursor: status.json.cursor, knownAt })
    return followsDelete ? 'verified, after a delete' : 'verified'
  }

  async function tar() {
    const taken = await takeTar(mirror)
    for (const [did, starLite] of taken?.repos ?? []) {
      expectVersion(network.byDid.get(did), starLite, { cursor: taken.cursor, knownAt })
      if (!knownAt.has(did)) knownAt.set(did, network.relay.seq)
    }
    await pause(BETWEEN_TARS)
    return taken ? 'verified tar' : 'broken tar'
  }

  async function repeat(work) {
    while (await pause(10)) {
      const outcome = await work().catch((error) => (wrong.push(error.message), 'wrong'))
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
    }
  }

  await Promise.all([tar, ...Array(CLIENTS).fill(request)].map(repeat))
}

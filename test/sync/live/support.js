import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { expect, onTestFinished } from 'vitest'
import { RepoClient } from '../../../src/index.ts'
import { BIN } from '../../support/command.js'
import { provableEvent, startKeepingRelay } from '../../support/firehose.js'
import { hostVersions } from '../../support/history.js'
import { tidOf } from '../../support/records.js'
import { replay, tableOf } from '../../support/replay.js'
import { makeRepo } from '../../support/repo.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { C, D, prepare } from '../support.js'

export const eventually = (read, timeout = 20_000) => expect.poll(read, { timeout, interval: 30 })

/** An account at the stand-in. `write` makes its next version, and gives the event without sending it. */
async function accountAt(upstream, seed, size) {
  const pairs = [C, D].flatMap((name) =>
    Array.from({ length: size }, (_, n) => [`${name}/k${n}`, { n, seed }]),
  )
  const records = new Map(pairs)
  const account = { versions: [], keySeed: seed, on: {} }
  const commit = async () => {
    const rev = tidOf(1.75e15 + account.versions.length)
    const repo = await makeRepo({ seed, keySeed: account.keySeed, records, rev })
    account.versions.push(Object.assign(repo, { handle: account.handle }))
    Object.assign(account, {
      repo,
      did: repo.did,
      host: hostVersions(upstream, account.versions, account.on),
    })
  }
  account.commit = async (changes) => {
    for (const [key, value] of Object.entries(changes)) records[value === null ? 'delete' : 'set'](key, value)
    await commit()
  }
  account.write = async (changes, edit) => {
    await account.commit(changes)
    return provableEvent(...account.versions.slice(-2), edit)
  }
  await commit()
  return account
}

/** A host with some accounts, a relay, and a folder. `follow` starts a run through the library. */
export async function prepareLive(count = 1, size = 3) {
  const scene = await prepare([])
  const relay = await scoped(startKeepingRelay())
  const accounts = []
  for (let seed = 1; seed <= count; seed++) accounts.push(await accountAt(scene.upstream, seed, size))
  const dids = accounts.map(({ did }) => did)
  const { changes } = scene

  const follow = (options, settings) => {
    const client = new RepoClient({ plcUrl: scene.upstream.url, allowPrivateUpstreams: true, ...settings })
    const stopping = new AbortController()
    const [results, warnings] = [[], []]
    const ended = client
      .sync(scene.dir, {
        relayUrl: relay.url,
        follow: true,
        signal: stopping.signal,
        onChange: (change) => changes.push(change),
        onResult: (result) => results.push(result),
        onWarning: (warning) => warnings.push(warning),
        ...options,
      })
      .catch((error) => error)
      .finally(() => client.close())
    const stop = async () => {
      stopping.abort('stopped')
      expect(await ended).toBe('stopped')
    }
    onTestFinished(async () => {
      stopping.abort()
      await ended
    })
    return { results, warnings, stop, ended, hasResults: (wanted) => until(() => results.length >= wanted) }
  }
  const isCurrent = (some = accounts) =>
    eventually(() => replay(changes)).toEqual(tableOf(some.map(({ repo }) => repo)))
  const calls = (method = 'getRepo') => accounts.reduce((sum, { host }) => sum + (host.calls[method] ?? 0), 0)
  return { ...scene, relay, accounts, dids, follow, isCurrent, calls }
}

/** The built command, as a process that is ended with the test. */
export function spawnCommand({ cwd, env }, args, more = {}) {
  const child = spawn(process.execPath, [BIN, ...args.map(String)], { cwd, env: { ...env, ...more } })
  const output = { stdout: '', stderr: '' }
  for (const name of Object.keys(output))
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text))
  const exited = once(child, 'close').then(([code]) => code)
  const stop = (signal) => (child.kill(signal), exited)
  onTestFinished(async () => void (await stop('SIGKILL')))
  return { child, output, exited, stop }
}

import { Agent } from 'node:http'
import { fileURLToPath } from 'node:url'
import { repoPath, spawnGateway } from '../../test/support/command.js'
import { get, ZSTD } from '../../test/support/http.js'
import { startCar, startStandIn } from '../../test/support/stand-in.js'
import { freePort, startProcess, temporaryFolder } from '../../test/support/system.js'
import { timed } from './measure.js'
import { OURS } from './release.js'
import { assertSame } from './trees.js'

/** The servers of one row, all on loopback. The stand-in upstream and the client are in this process. */
export class Stage {
  agent = new Agent({ keepAlive: true, timeout: 0 })
  #started = []
  #made = new Map()
  #lasting

  /** A comparison with a release runs a row on many stages, one for each build and round. `lasting` outlives them. */
  constructor({ build = OURS, hasPeers = true, lasting = this } = {}) {
    this.build = build
    this.hasPeers = hasPeers
    this.#lasting = lasting
  }

  /** What is slow to set up and the same for every build. `make` is given the stage to start its servers on. */
  once(name, make) {
    const made = this.#lasting.#made
    if (!made.has(name)) made.set(name, make(this.#lasting))
    return made.get(name)
  }

  async start(starting) {
    const started = await starting
    this.#started.unshift(started)
    return started
  }

  async open() {
    this.upstream = await this.start(startStandIn())
    return this
  }

  /** Has the upstream serve the account, and gives its record of calls. */
  host(account) {
    const getRepo = (response) => {
      startCar(response)
      for (const part of account.exported) response.write(part)
      response.end()
    }
    return this.upstream.host({ ...account, handle: 'account.test' }, { body: null, getRepo })
  }

  /** The built gateway at its default settings, with an empty cache. */
  async gateway(flags = [], plcUrl = this.upstream.url, more = {}) {
    const { path: cacheDir } = await this.start(temporaryFolder())
    const options = { stdio: ['ignore', 'ignore', 'pipe'], launch: this.build.launch, ...more }
    return { ...(await this.start(spawnGateway(plcUrl, cacheDir, flags, options))), cacheDir }
  }

  async plainBuild() {
    const port = await freePort()
    const script = fileURLToPath(new URL('plain-build.js', import.meta.url))
    const args = ['--max-old-space-size=8192', script, port, this.upstream.url]
    return this.start(startProcess(process.execPath, args, port))
  }

  /** One `getRepo`, timed to its last byte. `check` compares the decoded body, outside the time. */
  async fetch({ url }, { did }, query = '', headers = ZSTD) {
    const { ms, result } = await timed(() => get(url + repoPath(did, query), headers, { agent: this.agent }))
    if (result.status !== 200 || !result.complete) {
      throw new Error(`${url} answered ${result.status}: ${result.json?.message ?? 'a broken transfer'}`)
    }
    const check = (parts) => (assertSame(result.decoded(), parts, `${url} ${query}`), ms)
    return { ms, check, ...result }
  }

  /** The time of a request for an account that the server has not seen. */
  async cold(server, account) {
    this.host(account)
    return (await this.fetch(server, account)).check(account.starLite)
  }

  async close() {
    this.agent.destroy()
    for (const started of this.#started) await started.stop()
  }
}

// What is true in a simulated network, and how its directory and hosts answer. It uses none of the product's code.
export const HOSTS = ['a.test', 'b.test']

export class World {
  /** Milliseconds by which the directory's replica is behind, and whether it is down or slow. */
  directory = { lag: 0, fault: undefined }
  hosts = new Map(HOSTS.map((name) => [name, { lag: 0, fault: undefined }]))
  accounts = new Map()
  #clock
  #serial = 1000

  constructor(clock) {
    this.#clock = clock
  }

  create(did, host) {
    const account = { did, status: 'active', documents: [], versions: [] }
    this.accounts.set(did, account)
    this.amend(account, {
      did,
      pds: `https://${host}`,
      signingKey: this.name('key'),
      handle: this.name('handle'),
    })
    return account
  }

  name(kind) {
    return `${kind}${this.#serial++}`
  }

  /** Publishes a new DID document. */
  amend(account, changes) {
    account.documents.push({ at: this.#clock.elapsed, identity: { ...identityOf(account), ...changes } })
  }

  /** A commit on top of the account's head. Only one that `isTrue` becomes its head. */
  commit(account, { key = identityOf(account).signingKey, after = headOf(account), isTrue = true } = {}) {
    const rev = String(this.#serial++)
    const previousRoot = after?.root
    const { pds } = identityOf(account)
    const version = {
      cid: `cid${rev}`,
      rev,
      root: `root${rev}`,
      previousRoot,
      key,
      pds,
      isTrue,
      removes: rev % 2 === 0,
      at: this.#clock.elapsed,
    }
    if (isTrue) account.versions.push(version)
    return version
  }

  /** Undefined if the replica has yet to hear of the account. */
  resolve(did) {
    return this.#asOf(this.accounts.get(did).documents, this.directory.lag)?.identity
  }

  /** A PDS that the account has left goes on serving what it had. */
  export(did, pds) {
    const account = this.accounts.get(did)
    const served =
      pds === identityOf(account).pds ? account.versions : account.versions.filter((each) => each.pds === pds)
    return this.#asOf(served, this.hosts.get(new URL(pds).host).lag)
  }

  /** A host's own list, which is as far behind as its exports. One that lies adds the others' accounts. */
  list(host, lies) {
    return [...this.accounts.values()].flatMap((account) => {
      const { did, status, versions } = account
      const isOwn = identityOf(account).pds === `https://${host}`
      const hasLeft = !isOwn && versions.some(({ pds }) => pds === `https://${host}`)
      const rev = isOwn ? this.export(did, `https://${host}`)?.rev : lies && !hasLeft && versions[0]?.rev
      const word = !isOwn || status === 'active' ? { listed: 'active' } : { listed: 'inactive', status }
      return rev ? [{ account: did, rev, ...word }] : []
    })
  }

  heal() {
    for (const server of [this.directory, ...this.hosts.values()])
      Object.assign(server, { lag: 0, fault: undefined })
  }

  #asOf(history, lag) {
    return history.findLast(({ at }) => at <= this.#clock.elapsed - lag)
  }
}

export const identityOf = (account) => account.documents.at(-1)?.identity
export const headOf = (account) => account.versions.at(-1)
export const didOf = (number) =>
  `did:plc:${'a'.repeat(22)}${'abcdefgh'[number >> 3]}${'abcdefgh'[number & 7]}`

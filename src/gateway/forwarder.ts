import type { Coding } from '../runtime/compression/compress.ts'
import type { Queue } from '../runtime/concurrency/queue.ts'
import { GatewayError, isAccountError } from '../runtime/errors.ts'
import { originOf, type Session, signingKeyOf } from '../net/identity/session.ts'
import { judge } from '../net/identity/standing.ts'
import type { Version } from '../store/cache/body.ts'
import type { Patience } from '../net/upstream/patience.ts'
import type { UpstreamResponse } from '../net/upstream/response.ts'
import {
  inactiveError,
  type LatestCommit,
  type ListMethod,
  type Origin,
  type RepoStatus,
  type Xrpc,
} from '../net/upstream/xrpc.ts'
import type { Author, Check } from '../runtime/workers/task.ts'
import type { Accounts } from './accounts.ts'
import { type CheckedCar, checkedCar } from './checked-car.ts'
import type { Converter } from './converter.ts'

/** The calls of `com.atproto.sync` that are passed on to the account's PDS, or to the relay. */
export class Forwarder {
  readonly #accounts: Accounts
  readonly #xrpc: Xrpc
  readonly #patience: Patience
  readonly #converter: Converter
  readonly #queue: Queue
  readonly #relayUrl: string | undefined

  constructor(
    accounts: Accounts,
    xrpc: Xrpc,
    patience: Patience,
    converter: Converter,
    queue: Queue,
    relayUrl: string | undefined,
  ) {
    this.#accounts = accounts
    this.#xrpc = xrpc
    this.#patience = patience
    this.#converter = converter
    this.#queue = queue
    this.#relayUrl = relayUrl
  }

  getLatestCommit(did: string): Promise<LatestCommit> {
    return this.#whileActive(did, ({ identity }) => this.#xrpc.getLatestCommit(originOf(identity)))
  }

  getRepoStatus(did: string): Promise<RepoStatus> {
    return this.#call(did, async (session) => {
      let status = await this.#accounts.status(session)
      // The PDS that an account has left calls it inactive.
      if (!status.active && session.identity.pds !== (await this.#accounts.resolveAfresh(session)).pds)
        status = await this.#accounts.status(session)
      if (status.active) return status
      const error = await this.#accounts.conclude(did, inactiveError(status), session)
      if (!isAccountError(error)) throw error
      return status
    })
  }

  getDiff(did: string, since: string, coding: Coding): Promise<CheckedCar> {
    return this.#car(
      did,
      coding,
      (origin) => this.#xrpc.getRepo(origin, { since }),
      (author) => ({ kind: 'diff', author }),
    )
  }

  getRecord(did: string, collection: string, rkey: string, coding: Coding): Promise<CheckedCar> {
    const check = (author: Author): Check => ({ kind: 'proof', author, path: [collection, rkey] })
    return this.#car(did, coding, (origin) => this.#xrpc.getRecord(origin, collection, rkey), check)
  }

  getBlocks(did: string, cids: string[], coding: Coding): Promise<CheckedCar> {
    return this.#car(
      did,
      coding,
      (origin) => this.#xrpc.getBlocks(origin, cids),
      () => ({ kind: 'blocks', cids }),
    )
  }

  list(method: ListMethod, params: Record<string, string | undefined>): Promise<Record<string, unknown>> {
    const relayUrl = this.#relayUrl
    if (relayUrl !== undefined) return this.#queue.admit(() => this.#xrpc.list(relayUrl, method, params))
    throw new GatewayError(
      'MethodNotImplemented',
      `${method} needs a gateway that was started with --relay-url`,
    )
  }

  #car(
    did: string,
    coding: Coding,
    call: (origin: Origin) => Promise<UpstreamResponse>,
    check: (author: Author) => Check,
  ): Promise<CheckedCar> {
    const attempt = async (session: Session): Promise<CheckedCar> => {
      const work = check({ did, signingKey: signingKeyOf(session.identity) })
      const begin = (): Promise<UpstreamResponse> => call(originOf(session.identity))
      const { conversion, version } = await this.#converter.download(session, work, begin, coding, Infinity)
      if (version) await this.#requireCurrentKey(version).catch((error: unknown) => conversion.fail(error))
      return checkedCar(conversion, version?.rev)
    }
    return this.#whileActive(did, (session) => {
      const host = session.identity.pds ?? did
      return this.#patience.persist({ host, subject: did, kind: 'download' }, () => attempt(session))
    })
  }

  async #requireCurrentKey(version: Version): Promise<void> {
    if (await this.#accounts.isUnderCurrentKey(version)) return
    throw new GatewayError(
      'InvalidSignature',
      `the key of ${version.did} changed while its PDS was answering`,
    )
  }

  /**
   * Nothing of an account that was inactive is passed on until its PDS says otherwise, if it has a way to. A held
   * account's status is also asked for when that is due, or when the call fails in a way that may hide a takedown.
   */
  #whileActive<T>(did: string, operation: (session: Session) => Promise<T>): Promise<T> {
    return this.#call(did, async (session) => {
      const { inactive, statusDue } = await this.#accounts.known(did)
      const held = await this.#accounts.isHeld(did)
      const statusAsked = inactive || (held && statusDue)
      if (statusAsked) await this.#requireActive(session, inactive)
      try {
        return await operation(session)
      } catch (error) {
        if (!(error instanceof GatewayError)) throw error
        const verdict = judge(error, {
          held,
          status: statusAsked ? 'unclear' : 'not asked',
          lookUp: session.lookUp,
        })
        if (verdict.is === 'open' && verdict.next === 'getRepoStatus')
          await this.#requireActive(session, false)
        throw error
      }
    })
  }

  async #requireActive(session: Session, wasInactive: boolean): Promise<void> {
    const status = await this.#accounts.askIfActive(session)
    if (status === 'active') return
    if (wasInactive ? status.code !== 'MethodNotImplemented' : isAccountError(status)) throw status
  }

  #call<T>(did: string, operation: (session: Session) => Promise<T>): Promise<T> {
    return this.#queue.admit(async () => {
      let session: Session | undefined
      try {
        session = await this.#accounts.resolve(did)
        return await session.run(operation)
      } catch (error) {
        throw await this.#accounts.conclude(did, error, session)
      }
    })
  }
}

import { hasGone } from '../format/account/status.ts'
import type { Coding } from '../runtime/compression/compress.ts'
import type { Queue, Requester, Ticket } from '../runtime/concurrency/queue.ts'
import { GatewayError, isAccountError } from '../runtime/errors.ts'
import { followMoves } from '../net/identity/moves.ts'
import { type Session, signingKeyOf } from '../net/identity/session.ts'
import type { Source, StatusAnswer } from '../net/identity/standing.ts'
import type { Version } from '../store/cache/body.ts'
import type { Entry } from '../store/followed/entry.ts'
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
import { type Accounts, isDisputed, isGroundsToDrop } from './accounts.ts'
import { type CheckedCar, checkedCar } from './checked-car.ts'
import type { Converter } from './converter.ts'

/** One try of an operation, at one PDS. */
interface Attempt {
  session: Session
  held: boolean
  /** Calls `getRepoStatus`, at most once. */
  askStatus(this: void): Promise<StatusAnswer>
}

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

  getLatestCommit(did: string, requester: Requester): Promise<LatestCommit> {
    return this.#whileActive(did, requester, ({ origin }) => this.#xrpc.getLatestCommit(origin))
  }

  /** That the account is inactive is an answer here, once it has been judged like any such error. */
  async getRepoStatus(did: string, requester: Requester): Promise<RepoStatus> {
    let inactive: { status: RepoStatus; error: GatewayError } | undefined
    const operation = async ({ session }: Attempt): Promise<RepoStatus> => {
      const status = await this.#accounts.status(session)
      if (status.active) return status
      // The PDS that an account has left calls it inactive.
      await this.#accounts.resolveAfresh(session)
      inactive = { status, error: inactiveError(status) }
      throw inactive.error
    }
    try {
      return await this.#call(did, requester, operation, true)
    } catch (error) {
      if (error instanceof GatewayError && error.witness === 'operator')
        return { did, active: false, status: error.accountStatus }
      if (!inactive || error !== inactive.error) throw error
      return inactive.status
    }
  }

  getDiff(did: string, since: string, coding: Coding, requester: Requester): Promise<CheckedCar> {
    const check = (author: Author): Check => ({ kind: 'diff', author })
    return this.#car(did, coding, requester, (origin) => this.#xrpc.getRepo(origin, { since }), check)
  }

  getRecord(did: string, path: [string, string], coding: Coding, requester: Requester): Promise<CheckedCar> {
    const check = (author: Author): Check => ({ kind: 'proof', author, path })
    return this.#car(did, coding, requester, (origin) => this.#xrpc.getRecord(origin, ...path), check)
  }

  getBlocks(did: string, cids: string[], coding: Coding, requester: Requester): Promise<CheckedCar> {
    const check = (): Check => ({ kind: 'blocks', cids })
    return this.#car(did, coding, requester, (origin) => this.#xrpc.getBlocks(origin, cids), check)
  }

  list(method: ListMethod, params: Record<string, string | undefined>): Promise<Record<string, unknown>> {
    const relayUrl = this.#relayUrl
    if (relayUrl !== undefined) return this.#queue.admit(() => this.#xrpc.list(relayUrl, method, params), [])
    throw new GatewayError(
      'MethodNotImplemented',
      `${method} needs a gateway that was started with --relay-url`,
    )
  }

  #car(
    did: string,
    coding: Coding,
    requester: Requester,
    call: (origin: Origin) => Promise<UpstreamResponse>,
    check: (author: Author) => Check,
  ): Promise<CheckedCar> {
    const attempt = async (session: Session): Promise<CheckedCar> => {
      const work = check({ did, signingKey: signingKeyOf(session.identity) })
      const entryBefore = this.#accounts.entryOf(did)
      const begin = (): Promise<UpstreamResponse> => call(session.origin)
      const { conversion, version } = await this.#converter.download(session, work, begin, coding, Infinity)
      if (version)
        await this.#requireServable(version, entryBefore).catch((error: unknown) => conversion.fail(error))
      return checkedCar(conversion, version?.rev)
    }
    return this.#whileActive(did, requester, (session) => {
      const host = session.identity.pds ?? did
      return this.#patience.persist({ host, subject: did, kind: 'download' }, () => attempt(session))
    })
  }

  async #requireServable(version: Version, entryBefore: Entry | undefined): Promise<void> {
    this.#accounts.requireAbove(entryBefore, version)
    if (await this.#accounts.isUnderCurrentKey(version)) return
    throw new GatewayError(
      'InvalidSignature',
      `the key of ${version.did} changed while its PDS was answering`,
    )
  }

  /**
   * Nothing of an account that was inactive is passed on until its PDS says otherwise, if it has getRepoStatus. A held
   * account's status is also asked for when that is due, or when the call fails in a way that may hide a takedown.
   */
  #whileActive<T>(
    did: string,
    requester: Requester,
    operation: (session: Session) => Promise<T>,
  ): Promise<T> {
    return this.#call(did, requester, async ({ session, held, askStatus }) => {
      const [known, entry] = [await this.#accounts.known(did), this.#accounts.entryOf(did)]
      const { statusDue } = known
      // A mirror keeps that in the account's entry.
      const inactive = known.inactive || (entry && (hasGone(entry.row) || entry.withheldAs !== undefined))
      const status = inactive || (held && statusDue) ? await askStatus() : 'active'
      if (status !== 'active' && (inactive ? status.code !== 'MethodNotImplemented' : isAccountError(status)))
        throw status
      return operation(session)
    })
  }

  /** Runs the operation as a job of the queue, following the account if it has moved and dropping it if it has gone. */
  #call<T>(
    did: string,
    requester: Requester,
    operation: (attempt: Attempt) => Promise<T>,
    isStatusCall = false,
  ): Promise<T> {
    const accounts = this.#accounts
    const job = async (ticket: Ticket): Promise<T> => {
      const session = await accounts.resolve(did, ticket).catch(async (error: unknown) => {
        throw await accounts.lookUpFailed(did, error)
      })
      const version = (await accounts.held(did)) ?? accounts.entryOf(did)?.copy
      const held = version !== undefined
      let status: Promise<StatusAnswer> | undefined
      const askStatus = (): Promise<StatusAnswer> => (status ??= accounts.askIfActive(session))
      const askSource = (source: Source): Promise<Source> => accounts.askSource(did, source)
      const inquiry = { held, servedBy: version?.pds, askSource, askStatus, isStatusCall }
      const outcome = await followMoves(session, inquiry, () => {
        status = undefined
        return operation({ session, held, askStatus })
      })
      if ('value' in outcome) return outcome.value
      if (isGroundsToDrop(outcome.cause, outcome.verdict)) await accounts.drop(did)
      else if (isDisputed(outcome.verdict)) await accounts.withhold(did)
      throw outcome.verdict.error
    }
    return this.#queue.admit(job, [requester])
  }
}

import type { Readable } from 'node:stream'
import type { Coding } from '../compression/compress.ts'
import type { Queue } from '../concurrency/queue.ts'
import { GatewayError, hasCode, isAccountError, isInactive } from '../errors.ts'
import { originOf, type Session, signingKeyOf } from '../identity/session.ts'
import { Draft } from '../snapshot/draft.ts'
import type { UpstreamResponse } from '../upstream/response.ts'
import { retryOnce } from '../upstream/retry.ts'
import type { LatestCommit, ListMethod, Origin, RepoStatus, Xrpc } from '../upstream/xrpc.ts'
import type { Author, Check } from '../workers/task.ts'
import type { Accounts } from './accounts.ts'
import type { Converter, Download } from './converter.ts'

/** A CAR from the PDS that has passed its checks to the last byte. It is not cached. */
export interface CheckedCar {
  content: Uint8Array | Readable
  length: number
  rev: string | undefined
  /** It was made here, and the PDS was not asked for it. */
  fromJournal?: boolean
}

/** The sync calls that are passed on to the account's PDS, or to the relay. */
export class Forwarder {
  readonly #accounts: Accounts
  readonly #sync: Xrpc
  readonly #converter: Converter
  readonly #queue: Queue
  readonly #relayUrl: string | undefined

  constructor(
    accounts: Accounts,
    sync: Xrpc,
    converter: Converter,
    queue: Queue,
    relayUrl: string | undefined,
  ) {
    this.#accounts = accounts
    this.#sync = sync
    this.#converter = converter
    this.#queue = queue
    this.#relayUrl = relayUrl
  }

  getLatestCommit(did: string): Promise<LatestCommit> {
    return this.#whileActive(did, ({ identity }) => this.#sync.getLatestCommit(originOf(identity)))
  }

  getRepoStatus(did: string): Promise<RepoStatus> {
    return this.#call(did, async (session) => {
      let status = await this.#accounts.status(session)
      // The PDS that an account has left calls it inactive.
      if (!status.active && session.identity.pds !== (await session.refresh()).pds)
        status = await this.#accounts.status(session)
      if (!status.active) await this.#accounts.drop(did, true)
      return status
    })
  }

  getDiff(did: string, since: string, coding: Coding): Promise<CheckedCar> {
    return this.#car(
      did,
      coding,
      (origin) => this.#sync.getRepo(origin, { since }),
      (author) => ({ kind: 'diff', author }),
    )
  }

  getRecord(did: string, collection: string, rkey: string, coding: Coding): Promise<CheckedCar> {
    const check = (author: Author): Check => ({ kind: 'proof', author, path: [collection, rkey] })
    return this.#car(did, coding, (origin) => this.#sync.getRecord(origin, collection, rkey), check)
  }

  getBlocks(did: string, cids: string[], coding: Coding): Promise<CheckedCar> {
    return this.#car(
      did,
      coding,
      (origin) => this.#sync.getBlocks(origin, cids),
      () => ({ kind: 'blocks', cids }),
    )
  }

  list(method: ListMethod, params: Record<string, string | undefined>): Promise<Record<string, unknown>> {
    const relayUrl = this.#relayUrl
    if (relayUrl !== undefined) return this.#queue.admit(() => this.#sync.list(relayUrl, method, params))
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
      return checkedCar(
        await this.#converter.download(
          session,
          work,
          () => call(originOf(session.identity)),
          coding,
          Infinity,
        ),
      )
    }
    return this.#whileActive(did, (session) => retryOnce(() => attempt(session)))
  }

  /** Nothing of an account that was inactive is passed on until its PDS says otherwise, if it has a way to. */
  #whileActive<T>(did: string, operation: (session: Session) => Promise<T>): Promise<T> {
    return this.#call(did, async (session) => {
      if ((await this.#accounts.known(did)).inactive) {
        await this.#accounts.requireActive(session).catch((error: unknown) => {
          if (!hasCode(error, 'MethodNotImplemented')) throw error
        })
      }
      return operation(session)
    })
  }

  async #call<T>(did: string, operation: (session: Session) => Promise<T>): Promise<T> {
    try {
      return await this.#queue.admit(async () => (await this.#accounts.resolve(did)).run(operation))
    } catch (error) {
      if (isAccountError(error)) await this.#accounts.drop(did, isInactive(error))
      throw error
    }
  }
}

export function checkedCar({ conversion, version }: Download): Promise<CheckedCar> {
  return conversion.finish(async (output) =>
    output instanceof Draft
      ? { content: await output.read(), length: output.checksums.length, rev: version?.rev }
      : { content: output, length: output.length, rev: version?.rev },
  )
}

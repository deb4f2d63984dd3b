import type { Readable } from 'node:stream'
import type { Coding } from '../compression/compress.ts'
import { GatewayError, hasCode, isAccountError, isInactive } from '../errors.ts'
import { originOf, signingKeyOf } from '../identity/document.ts'
import { type Session, withIdentity } from '../identity/session.ts'
import { Draft } from '../snapshot/draft.ts'
import type { UpstreamResponse } from '../upstream/response.ts'
import { retryOnce } from '../upstream/retry.ts'
import { inactiveError, type LatestCommit, type Origin, type RepoStatus } from '../upstream/sync.ts'
import type { Author, Check, SignedCommit } from '../workers/task.ts'
import type { Parts } from './parts.ts'
import { produceFromPds } from './production.ts'

/** A CAR from the PDS that has passed its checks to the last byte. It is not cached. */
export interface CheckedCar {
  content: Uint8Array | Readable
  length: number
  rev: string | undefined
}

/** Carries the status of an inactive account through the handling that all such accounts get. */
class Inactive extends GatewayError {
  readonly status: RepoStatus

  constructor(status: RepoStatus) {
    const { code, message } = inactiveError(status)
    super(code, message)
    this.status = status
  }
}

/** The sync calls that are passed on to the account's PDS, or to the relay. */
export class Relay {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  getLatestCommit(did: string): Promise<LatestCommit> {
    return this.#whileActive(did, ({ identity }) => this.#parts.sync.getLatestCommit(originOf(identity)))
  }

  async getRepoStatus(did: string): Promise<RepoStatus> {
    try {
      return await this.#call(did, (session) => this.#activeStatus(session))
    } catch (error) {
      if (error instanceof Inactive) return error.status
      throw error
    }
  }

  getDiff(did: string, since: string, coding: Coding): Promise<CheckedCar> {
    const call = (origin: Origin): Promise<UpstreamResponse> => this.#parts.sync.getRepo(origin, { since })
    return this.#car(did, coding, call, (author) => ({ kind: 'diff', author }))
  }

  getRecord(did: string, collection: string, rkey: string, coding: Coding): Promise<CheckedCar> {
    const call = (origin: Origin): Promise<UpstreamResponse> =>
      this.#parts.sync.getRecord(origin, collection, rkey)
    return this.#car(did, coding, call, (author) => ({ kind: 'proof', author, path: [collection, rkey] }))
  }

  getBlocks(did: string, cids: string[], coding: Coding): Promise<CheckedCar> {
    const call = (origin: Origin): Promise<UpstreamResponse> => this.#parts.sync.getBlocks(origin, cids)
    return this.#car(did, coding, call, () => ({ kind: 'blocks', cids }))
  }

  listRepos(params: { limit?: string; cursor?: string }): Promise<Record<string, unknown>> {
    const { config, queue, sync } = this.#parts
    const { relayUrl } = config
    if (relayUrl === undefined) {
      throw new GatewayError(
        'MethodNotImplemented',
        'listRepos needs a gateway that was started with --relay-url',
      )
    }
    return queue.admit(() => sync.listRepos(relayUrl, params))
  }

  #car(
    did: string,
    coding: Coding,
    call: (origin: Origin) => Promise<UpstreamResponse>,
    check: (author: Author) => Check,
  ): Promise<CheckedCar> {
    const attempt = (session: Session): Promise<CheckedCar> => {
      const origin = originOf(session.identity)
      const work = check({ did, signingKey: signingKeyOf(session.identity) })
      let commit: SignedCommit | undefined
      return produceFromPds(this.#parts, session, work, () => call(origin), {
        coding,
        holdUntil: Infinity,
        onCommit: (signed) => (commit = signed),
        onDraft: () => undefined,
        finish: async (made) =>
          made instanceof Draft
            ? { content: await made.read(), length: made.checksums.length, rev: commit?.rev }
            : { content: made, length: made.length, rev: commit?.rev },
      })
    }
    return this.#whileActive(did, (session) => retryOnce(() => attempt(session)))
  }

  async #activeStatus({ identity }: Session): Promise<RepoStatus> {
    const status = await this.#parts.accounts.status(originOf(identity))
    if (!status.active) throw new Inactive(status)
    return status
  }

  /** Nothing of an account that was inactive is passed on until its PDS says otherwise, if it has a way to. */
  #whileActive<T>(did: string, operation: (session: Session) => Promise<T>): Promise<T> {
    return this.#call(did, async (session) => {
      if ((await this.#parts.accounts.known(did)).inactive) {
        await this.#activeStatus(session).catch((error: unknown) => {
          if (!hasCode(error, 'MethodNotImplemented')) throw error
        })
      }
      return operation(session)
    })
  }

  async #call<T>(did: string, operation: (session: Session) => Promise<T>): Promise<T> {
    try {
      return await this.#parts.queue.admit(() => withIdentity(this.#parts.identities, did, operation))
    } catch (error) {
      if (isAccountError(error))
        await this.#parts.accounts.drop(did, isInactive(error) || error instanceof Inactive)
      throw error
    }
  }
}

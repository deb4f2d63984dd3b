import {
  type AccountErrorCode,
  GatewayError,
  type GatewayErrorCode,
  hasCode,
  isAccountError,
  isAccountErrorCode,
  type Witness,
} from '../../runtime/errors.ts'
import { isInactiveStatus } from '../../format/account/status.ts'
import { urlUnder } from '../../format/account/url.ts'
import { parseCid } from '../../format/bytes/cid.ts'
import { quote } from '../../format/bytes/text.ts'
import { FORMATS } from '../../format/codecs/formats.ts'
import { type Range, rangeUrl } from '../../format/repo/range.ts'
import { isRev } from '../../format/repo/rev.ts'
import { type GetOptions, type HttpClient, redirected } from './client.ts'
import { saysBlobIsLost } from './lost-blob.ts'
import { Patience, SERVING } from './patience.ts'
import { upstreamFailure, type UpstreamResponse } from './response.ts'

const MAX_ERROR_SIZE = 64 << 10
const MAX_JSON_SIZE = 2 << 20
const CAR = FORMATS.car.mediaType
const SMALLEST_FIRST = `${FORMATS['star-lite'].mediaType}, ${CAR};q=0.5`
/** A PDS that redirects all of these to one host has left it to that host to speak of the account. */
const ACCOUNT_METHODS = ['getRepoStatus', 'getLatestCommit', 'getRepo']

/** A host that holds an account's repo. */
export interface Origin extends Pick<GetOptions, 'patience' | 'signal' | 'onWait'> {
  did: string
  url: string
  /** The operator or the user named it, not a DID document. */
  trusted?: boolean
  /** For a gateway, the PDS behind it. Each has a limit of its own, which the gateway passes on. */
  behind?: string
  /** It is the operator's mirror. */
  isMirror?: boolean
}

export interface LatestCommit {
  cid: string
  rev: string
}

export interface RepoStatus {
  did: string
  active: boolean
  status?: string
  rev?: string
}

export type ListMethod = 'listRepos' | 'listReposByCollection' | 'listHosts'

type Params = Record<string, string | readonly string[] | undefined>

interface Query {
  base: string
  method: string
  params: Params
  /** Where it is sent, if not to the method's own route. */
  url?: URL
  options: GetOptions
  /** Reads an XRPC error that is particular to this method. */
  refusal?: (name: string, status: number, message: string) => GatewayErrorCode | undefined
  /** What the plain name `NotFound` means from a PDS. A proxy with no PDS behind it may send that for every route. */
  notFound?: GatewayErrorCode
}

interface JsonAnswer {
  body: Record<string, unknown>
  /** The host that gave it, after any redirects. */
  host: string
}

const STATUS_ERRORS: Partial<Record<AccountErrorCode, string>> = {
  RepoTakendown: 'takendown',
  RepoSuspended: 'suspended',
  RepoNotFound: 'deleted',
}

/** The error that `getRepo` gives for an account that is not active, from its PDS's `getRepoStatus`. */
export function inactiveError({ did, status }: Pick<RepoStatus, 'did' | 'status'>): GatewayError {
  const [code = 'RepoDeactivated'] = Object.entries(STATUS_ERRORS).find(([, each]) => each === status) ?? []
  return new GatewayError(
    code as AccountErrorCode,
    `${did} is not active: its status is ${status ?? 'not given'}`,
    { witness: 'pds', accountStatus: status },
  )
}

/** The protocol's word for the status that an account error stands for. */
export function statusOf(error: GatewayError): string {
  const { code, accountStatus } = error
  if (accountStatus !== undefined && isInactiveStatus(accountStatus)) return accountStatus
  return STATUS_ERRORS[code as AccountErrorCode] ?? 'deactivated'
}

/** The calls of `com.atproto.sync`. Those that give a response leave its checking, and any retry, to the caller. */
export class Xrpc {
  readonly #client: HttpClient
  /** A small call gets one quick second try, whoever makes it. Any longer wait is its caller's to decide on. */
  readonly #patience = new Patience(SERVING)
  readonly #timeLatest: () => () => void

  constructor(client: HttpClient, timeLatest = () => (): void => undefined) {
    this.#timeLatest = timeLatest
    this.#client = client
  }

  /** Asks for STAR-lite first, unless the caller needs the tree's own blocks. */
  getRepo(
    origin: Origin,
    params: { since?: string; collection?: readonly string[] } = {},
  ): Promise<UpstreamResponse> {
    const accept = params.since === undefined && !params.collection?.length ? SMALLEST_FIRST : CAR
    return this.#download(origin, 'getRepo', params, accept, 'RepoNotFound')
  }

  /** A signed slice of a range, which only a gateway gives. */
  getRange(origin: Origin, collections: string[], range: Range): Promise<UpstreamResponse> {
    const url = rangeUrl(origin.url, origin.did, collections, range)
    return this.#download(origin, 'getRepo', {}, '*/*', 'RepoNotFound', url)
  }

  getRecord(origin: Origin, collection: string, rkey: string): Promise<UpstreamResponse> {
    return this.#download(origin, 'getRecord', { collection, rkey }, CAR, 'RecordNotFound')
  }

  getBlocks(origin: Origin, cids: readonly string[]): Promise<UpstreamResponse> {
    return this.#download(origin, 'getBlocks', { cids }, CAR, 'BlockNotFound')
  }

  /** Throws `NotFound` for a blob that the host says it does not have. Many say so only in their message. */
  getBlob(origin: Origin, cid: string): Promise<UpstreamResponse> {
    return this.#query({
      base: origin.url,
      method: 'getBlob',
      params: { did: origin.did, cid },
      options: { ...optionsOf(origin), lane: 'download', accept: '*/*' },
      refusal: (name, status, message) =>
        [400, 404, 410].includes(status) && saysBlobIsLost(`${name}: ${message}`) ? 'NotFound' : undefined,
      notFound: 'NotFound',
    })
  }

  /** Throws `MethodNotImplemented` for a host that does not seem to have the method. */
  async getLatestCommit(origin: Origin): Promise<LatestCommit> {
    const { body } = await this.#accountJson(origin, 'getLatestCommit').finally(this.#timeLatest())
    const { cid, rev } = body
    const parsed = typeof cid === 'string' ? parseCid(cid) : undefined
    if (!parsed || !isRev(rev)) throw badAnswer(origin.url, 'getLatestCommit')
    return { cid: parsed.toV1().toString(), rev }
  }

  /** A status that is not active is returned only if it is the PDS's word. From any other host it is thrown. */
  async getRepoStatus(origin: Origin): Promise<RepoStatus> {
    const { body, host } = await this.#accountJson(origin, 'getRepoStatus')
    const { did, active, status, rev } = body
    if (did !== origin.did || typeof active !== 'boolean') throw badAnswer(origin.url, 'getRepoStatus')
    const word = typeof status === 'string' && /^[\w.~-]{1,64}$/.test(status) ? status : undefined
    const answer = { did, active, status: word, rev: isRev(rev) ? rev : undefined }
    if (active) return answer
    const witness = await this.#witnessOf(host, origin, 'getRepoStatus')
    if (witness === 'pds') return answer
    const { code, message } = inactiveError({ did, status: word })
    throw new GatewayError(code, `${host} says that ${message}`, { witness })
  }

  async list(
    relayUrl: string,
    method: ListMethod,
    params: Params,
    { signal, trusted = true }: Pick<Origin, 'signal' | 'trusted'> = {},
  ): Promise<Record<string, unknown>> {
    const { body: page } = await this.#json({
      base: relayUrl,
      method,
      params,
      options: { lane: 'listing', accept: 'application/json', trusted, signal },
      refusal: (_name, status) =>
        status === 400
          ? 'InvalidRequest'
          : method !== 'listRepos' && [401, 404, 405, 501].includes(status)
            ? 'MethodNotImplemented'
            : undefined,
    })
    // Hosts that are written in Go send an empty list as null.
    const items = method === 'listHosts' ? 'hosts' : 'repos'
    if (page[items] === null) page[items] = []
    if (method === 'listHosts' && page.hosts === undefined)
      throw new GatewayError(
        'MethodNotImplemented',
        `${new URL(relayUrl).host} answered ${method} with no hosts`,
      )
    if (!Array.isArray(page[items])) throw badAnswer(relayUrl, method)
    return page
  }

  #download(
    origin: Origin,
    method: string,
    params: Params,
    accept: string,
    notFound: GatewayErrorCode,
    url?: URL,
  ): Promise<UpstreamResponse> {
    return this.#query({
      url,
      base: origin.url,
      method,
      params: { did: origin.did, ...params },
      options: {
        ...optionsOf(origin),
        lane: 'download',
        limit: method === 'getRepo' ? method + (origin.behind ?? '') : undefined,
        isMirror: origin.isMirror,
        accept,
      },
      refusal(name, status) {
        if (isOutageStatus(status)) return undefined
        // The reference PDS says that it lacks a block with a plain InvalidRequest.
        const lacksBlock = method === 'getBlocks' && name === 'InvalidRequest'
        return name === notFound || lacksBlock ? notFound : undefined
      },
      notFound,
    })
  }

  #accountJson(origin: Origin, method: string): Promise<JsonAnswer> {
    return this.#json({
      base: origin.url,
      method,
      params: { did: origin.did },
      options: { ...optionsOf(origin), lane: 'call', accept: 'application/json' },
      // A 404 or a `NotFound` here may be about the account or about the route, so it is never taken as final.
      refusal: (name, status) =>
        [404, 405, 501].includes(status) ||
        /^(MethodNotImplemented|XRPCNotSupported)$/.test(name) ||
        (name === 'NotFound' && !isOutageStatus(status))
          ? 'MethodNotImplemented'
          : undefined,
    })
  }

  #json(query: Query): Promise<JsonAnswer> {
    const call = { host: query.base, subject: query.method, kind: 'download' } as const
    return this.#patience.persist(call, async () => {
      const response = await this.#query(query)
      const body = await response.json(MAX_JSON_SIZE)
      if (!body) throw badAnswer(query.base, query.method)
      return { body, host: response.host }
    })
  }

  /** `knownPds` is a host that has just answered `describeServer`. */
  async #query(query: Query, knownPds?: string): Promise<UpstreamResponse> {
    const { base, method, params, options, refusal, notFound } = query
    const url = query.url ?? urlOf(base, method, params)
    const response = await this.#client.get(url, options)
    const { host, status } = response
    if (status === 200) return response

    const body = await response.json(MAX_ERROR_SIZE).catch(() => undefined)
    const name = typeof body?.error === 'string' ? body.error : ''
    const message = typeof body?.message === 'string' ? body.message : undefined
    const said = message === undefined ? name : `${name}: ${message}`
    const subject = typeof params.did === 'string' ? `${method} of ${params.did}` : method
    const final = 'did' in params && isAccountRefusal(status, name)
    const code = final ? name : refusal?.(name, status, message ?? '')
    const origin = { did: String(params.did), url: base, trusted: options.trusted, signal: options.signal }
    const isOfAccount = final || (name === 'NotFound' && notFound === 'RepoNotFound')
    const witness = isOfAccount ? await this.#witnessOf(host, origin, method) : plainWitnessOf(host, origin)
    const answer = `${host} answered ${said ? quote(said, 200) : `HTTP ${status}`} for ${subject}`
    if (code) throw new GatewayError(code, answer, { witness })
    if (name !== 'NotFound' || isOutageStatus(status) || !notFound) {
      const error = response.unexpected(subject, said && ` (${quote(said, 200)})`, name !== '')
      throw options.patience && host !== url.host ? redirected(error, host) : error
    }

    if (witness === 'pds' && host === knownPds) {
      if (isOfAccount && (await this.#saysActive(origin)))
        throw upstreamFailure(`${answer}, but its getRepoStatus says that it is active`)
      throw new GatewayError(notFound, answer, { witness })
    }
    // The PDS may have come up only just now, so the call is made again.
    const speaker = host === url.host ? base : baseOf(response.url)
    if (witness === 'pds' && !knownPds && (await this.#describesItself(speaker, options.signal)))
      return this.#query(query, host)
    // With no witness, this is only a reason to ask the PDS.
    if (witness !== 'pds' && notFound === 'RepoNotFound') throw new GatewayError(notFound, answer)
    const doubt = witness === 'pds' ? 'it does not answer describeServer as a PDS would' : 'it is not the PDS'
    throw upstreamFailure(`${answer}, but ${doubt}`)
  }

  /** Throws if the host cannot say now. One that lacks the method does not say so. */
  async #saysActive(origin: Origin): Promise<boolean> {
    try {
      return (await this.getRepoStatus(origin)).active
    } catch (error) {
      if (isAccountError(error) || hasCode(error, 'MethodNotImplemented')) return false
      throw error
    }
  }

  /** Whose word it is that the account is missing or inactive, when `host` has said so in answer to `method`. */
  async #witnessOf(host: string, origin: Origin, method: string): Promise<Witness | undefined> {
    const witness = plainWitnessOf(host, origin)
    if (witness || origin.trusted) return witness
    for (const other of ACCOUNT_METHODS)
      if (other !== method && !(await this.#isDelegated(origin, other, host))) return undefined
    return 'pds'
  }

  /** Whether the call is redirected to that host too, and that says in `getRepoStatus` that the account has gone. */
  async #isDelegated({ did, url, signal }: Origin, method: string, host: string): Promise<boolean> {
    const limit = method === 'getRepo' ? method : undefined
    let response: UpstreamResponse | undefined
    try {
      response = await this.#client.get(urlOf(url, method, { did }), {
        lane: 'call',
        limit,
        accept: '*/*',
        signal,
      })
      if (response.host !== host) return false
      if (method !== 'getRepoStatus') return true
      const body = await response.json(MAX_ERROR_SIZE)
      if (response.status === 200) return body?.did === did && body.active === false
      return isAccountRefusal(response.status, body?.error)
    } catch (error) {
      if (error instanceof GatewayError) return false
      throw error
    } finally {
      response?.close()
    }
  }

  /** Whether the host answers `describeServer`, as every PDS does. */
  async #describesItself(base: string, signal: AbortSignal | undefined): Promise<boolean> {
    const url = urlUnder(base, 'xrpc/com.atproto.server.describeServer')
    const response = await this.#client.get(url, { lane: 'call', accept: 'application/json', signal })
    const body = await response.json(MAX_ERROR_SIZE).catch(() => undefined)
    return (
      response.status === 200 && (typeof body?.did === 'string' || Array.isArray(body?.availableUserDomains))
    )
  }
}

/** An outage says nothing of an account, whatever name it comes with. */
function isOutageStatus(status: number): boolean {
  return status >= 500 || status === 408 || status === 429
}

function isAccountRefusal(status: number, name: unknown): name is AccountErrorCode {
  const isRefusal = status >= 400 && !isOutageStatus(status)
  return isRefusal && typeof name === 'string' && isAccountErrorCode(name)
}

function optionsOf({ trusted, patience, signal, onWait }: Origin): Partial<GetOptions> {
  return { trusted, patience, signal, onWait }
}

function urlOf(base: string, method: string, params: Params): URL {
  const url = urlUnder(base, `xrpc/com.atproto.sync.${method}`)
  for (const [name, value] of Object.entries(params)) {
    for (const each of [value ?? []].flat()) url.searchParams.append(name, each)
  }
  return url
}

/** The base URL of the service that a call was redirected to. */
function baseOf({ origin, pathname }: URL): string {
  return origin + (/^(.*)\/xrpc\/[^/]+$/.exec(pathname)?.[1] ?? '')
}

/** Whose word the answer of `host` is, if it is the host that the call was sent to. */
function plainWitnessOf(host: string, { url, trusted }: Origin): Witness | undefined {
  if (host !== new URL(url).host) return undefined
  return trusted ? 'gateway' : 'pds'
}

function badAnswer(base: string, method: string): GatewayError {
  return upstreamFailure(`${new URL(base).host} answered ${method} with something other than its JSON`)
}

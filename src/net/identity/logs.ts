// Fetches the operation logs of did:plc accounts.
import { GatewayError } from '../../runtime/errors.ts'
import { documentUrl } from '../../format/account/did-document.ts'
import { cidOfOperation, type LogEntry, parseLog } from '../../format/account/plc-log.ts'
import { parseJson } from '../../format/bytes/text.ts'
import type { HttpClient } from '../upstream/client.ts'
import type { Patience } from '../upstream/patience.ts'
import { type Fetch, fetchAnswer } from './documents.ts'

const MAX_LOG_SIZE = 16 << 20

export class Logs {
  readonly #directory: URL
  readonly #client: HttpClient
  readonly #patience: Patience
  readonly #fetch: Fetch | undefined

  /** A `fetch` that stands in for the client's look-ups of documents does so for logs too. */
  constructor(plcUrl: string, client: HttpClient, patience: Patience, fetch?: Fetch) {
    this.#directory = new URL(plcUrl)
    this.#client = client
    this.#patience = patience
    this.#fetch = fetch
  }

  get host(): string {
    return this.#directory.host
  }

  /** The whole log, which has yet to be audited. */
  async whole(did: string): Promise<LogEntry[]> {
    const call = { host: this.host, subject: did, kind: 'lookup' } as const
    return parseLog(await this.#patience.persist(call, () => this.#ask(did, 'audit')))
  }

  /** The CID of the last operation, or undefined if the directory does not say at the first try. */
  lastCid(did: string): Promise<string | undefined> {
    return this.#ask(did, 'last')
      .then((bytes) => cidOfOperation(parseJson(bytes)))
      .catch(() => undefined)
  }

  async #ask(did: string, part: 'audit' | 'last'): Promise<Uint8Array> {
    const url = new URL(`${documentUrl(did, this.#directory).href}/log/${part}`)
    if (this.#fetch) {
      const { status, body } = await fetchAnswer(this.#fetch, url, did, MAX_LOG_SIZE)
      if (status === 200) return body
      throw new GatewayError('UpstreamFailure', `${url.host} answered HTTP ${status} for the log of ${did}`, {
        status,
      })
    }
    const options = {
      lane: 'lookup',
      accept: 'application/json',
      trusted: true,
      followRedirects: false,
    } as const
    const response = await this.#client.get(url, options)
    if (response.status === 200) return response.bytes(MAX_LOG_SIZE)
    response.close()
    throw response.unexpected(`the log of ${did}`)
  }
}

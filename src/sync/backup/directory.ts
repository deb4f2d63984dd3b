// What the network says of an account's keys.
import type { Fetcher } from '../../engine/client/fetcher.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { auditLog, type LogEntry } from '../../format/account/plc-log.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { FormatError } from '../../format/errors.ts'
import type { Fetch } from '../../net/identity/documents.ts'
import { Logs } from '../../net/identity/logs.ts'
import { isPlc, type Proof, proofOfDocument, proofOfLog } from '../../store/backup/identity.ts'

export class Directory {
  readonly #fetcher: Fetcher
  readonly #logs: Logs
  readonly #signal: AbortSignal | undefined

  /** `fetch` is the one that the fetcher was given for DID documents, if any. */
  constructor(fetcher: Fetcher, fetch?: Fetch, signal?: AbortSignal) {
    this.#fetcher = fetcher
    this.#logs = new Logs(fetcher.config.plcUrl, fetcher.client, fetcher.patience, fetch)
    this.#signal = signal
  }

  sourceOf(did: string): string {
    return this.#fetcher.identities.sourceOf(did)
  }

  async currentKey(did: string): Promise<string> {
    return (await unlessAborted(this.#fetcher.currentKey(did), this.#signal)).key
  }

  /** Whether the directory's log ends where this one does, which costs one operation and not the whole log. */
  async endsWith(log: LogEntry[]): Promise<boolean> {
    const { did, cid } = log[log.length - 1]
    return (await unlessAborted(this.#logs.lastCid(did), this.#signal)) === cid
  }

  /** The account's identity as it is now. A log has to pass its audit, and to go on from the one that is `held`. */
  async proofOf(did: string, held: LogEntry[] = []): Promise<Proof> {
    const source = this.sourceOf(did)
    if (!isPlc(did)) {
      const document = await unlessAborted(this.#fetcher.identities.document(did), this.#signal)
      if (document) return proofOfDocument(document)
      throw new GatewayError('UpstreamFailure', `${source} has no document for ${did}`)
    }
    try {
      const offered = await unlessAborted(this.#logs.whole(did), this.#signal)
      await auditLog(did, offered)
      const dropped = held.findIndex(({ cid }, index) => offered.at(index)?.cid !== cid)
      if (dropped >= 0)
        throw new FormatError(
          'Truncated',
          `it drops operation ${dropped + 1} of the saved log, ${held[dropped].cid}`,
        )
      // The times that were first seen stand, since a later one could make room for a recovery that came too late.
      const log = offered.map((entry, index) => ({
        ...entry,
        createdAt: (held.at(index) ?? entry).createdAt,
      }))
      if (log.some(({ createdAt }, index) => createdAt !== offered[index].createdAt)) await auditLog(did, log)
      return proofOfLog(log)
    } catch (cause) {
      if (!(cause instanceof FormatError)) throw cause
      throw new FormatError(
        cause.code,
        `the log that ${source} gives for ${did} is refused: ${cause.message}`,
        { cause },
      )
    }
  }
}

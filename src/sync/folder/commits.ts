// Live commits: the version that they have to follow, and their way into the journal and the outbox.
import { existsSync } from 'node:fs'
import type { CommitProof } from '../../engine/commit.ts'
import type { Tip } from '../../engine/machine/account.ts'
import { compare, spanOf } from '../../format/bytes/buffers.ts'
import { formatCid } from '../../format/bytes/cid.ts'
import { changeLines, type LineFields } from '../../format/changes/compare.ts'
import { Selection } from '../../format/repo/selection.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { FileRow } from '../../store/folder/ledger.ts'
import { AccountFile } from './account-file.ts'
import type { KeeperParts } from './parts.ts'

const GAIN = { create: 1, update: 0, delete: -1 }

export class Commits {
  readonly #parts: KeeperParts
  /** The run's, by their endings. */
  readonly #selections: Map<string, Selection>

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#selections = new Map(
      parts.selections.chosen.map(({ ending, collections }) => [
        ending,
        Selection.ofCollections(collections),
      ]),
    )
  }

  wants(key: Uint8Array, endings: Iterable<string> = this.#selections.keys()): boolean {
    return [...endings].some((ending) => this.#selections.get(ending)?.contains(spanOf(key)))
  }

  /** Undefined unless the account's files are at one signed version, and owe the consumer nothing. */
  tipOf(did: string): Tip | undefined {
    const { folder, selections } = this.#parts
    const rows = folder.ledger.files(did)
    const own = this.#ownOf(rows)
    if (own.length === 0) return undefined
    const { cid, rev, root } = own[0]
    const key = own[0].key ?? undefined
    const head = folder.journal.head(did)
    if (head) {
      const isOfOwn = head.endings === own.map(({ ending }) => ending).join(' ')
      return isOfOwn ? { cid: head.cid, rev: head.rev, root: head.root, key } : undefined
    }
    if (!cid || !root || !own.every((row) => row.cid === cid && this.#isSettled(row))) return undefined
    const overlapping = rows.length > 1 ? selections.joinedBy(did) : []
    if (overlapping.some((selection) => new AccountFile(this.#parts, did, selection).owesChanges))
      return undefined
    return { cid, rev: rev ?? undefined, root, key }
  }

  append(did: string, proof: CommitProof): void {
    const { folder, courier, isFed, lag } = this.#parts
    const { cid, rev, root, body: blocks } = proof
    const own = this.#ownOf(folder.ledger.files(did))
    const endings = own.map(({ ending }) => ending)
    const changes = this.#changesOf(did, proof, endings)
    const written = changes.filter(({ bytes }) => bytes).map(({ key, cid }): [string, string] => [key, cid])
    const gained = changes.reduce((sum, { action }) => sum + GAIN[action], 0)
    const head = { did, cid, rev, root, endings: endings.join(' '), dueAt: lag.dueAt(own, systemClock.now()) }
    folder.journal.add(head, { gained, written, blocks })
    if (changes.length === 0) return
    if (!isFed) return folder.ledger.set('unlisted', true)
    const parcel = folder.outbox.begin(did, 'live')
    parcel.add(changeLines(changes))
    parcel.post()
    courier.deliverSoon()
  }

  /** In key order, as a comparison of two files gives them. */
  #changesOf(did: string, { operations, blocks, rev }: CommitProof, endings: string[]): LineFields[] {
    return operations
      .filter(({ key, before, after }) => before !== after && this.wants(key, endings))
      .sort((a, b) => compare(spanOf(a.key), spanOf(b.key)))
      .map(({ path: key, before, after }) => ({
        action: after === undefined ? 'delete' : before === undefined ? 'create' : 'update',
        did,
        rev,
        key,
        uri: `at://${did}/${key}`,
        cid: formatCid(after ?? before ?? ''),
        bytes: after === undefined ? undefined : blocks.get(after),
      }))
  }

  /** The rows of the run's selections, in the order of those. */
  #ownOf(rows: readonly FileRow[]): FileRow[] {
    return [...this.#selections.keys()].flatMap((ending) => rows.find((row) => row.ending === ending) ?? [])
  }

  #isSettled({ did, ending, cid, signed, stamp, restate }: FileRow): boolean {
    return (
      cid === signed &&
      stamp !== null &&
      !restate &&
      !existsSync(this.#parts.folder.paths.nextOf(did, ending))
    )
  }
}

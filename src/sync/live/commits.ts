// Decides whether a proven commit continues the version that is held, and if so lists its changes.
import { existsSync } from 'node:fs'
import type { Proof } from '../../net/firehose/commit-event.ts'
import type { Claim } from '../../net/firehose/operations.ts'
import { headingOf } from '../../runtime/files/saved-repo.ts'
import type { FileRow } from '../../store/folder/ledger.ts'
import { compare, spanOf } from '../../format/bytes/buffers.ts'
import { formatCid } from '../../format/bytes/cid.ts'
import { changeLines, type LineFields } from '../../format/changes/compare.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { Selection } from '../../format/repo/selection.ts'
import { AccountFile } from '../account-file.ts'
import { catchUpTime } from '../catch-up.ts'
import type { Context } from '../context.ts'
import type { Chosen } from '../selections.ts'

/** The version that the consumer's changes lead to. */
export interface Tip {
  did: string
  commit: string
  rev: string | undefined
  /** Null for a file whose row does not say. */
  root: string | null
  /** Those of the account's selections that the run keeps, with spaces between them. */
  endings: string
  /** When the files are to catch up, if they are behind. */
  dueAt: number
}

export class Commits {
  readonly #context: Context
  readonly #selections: Map<string, Selection>

  constructor(context: Context) {
    this.#context = context
    this.#selections = new Map(
      context.selections.chosen.map(({ ending, collections }) => [
        ending,
        Selection.ofCollections(collections),
      ]),
    )
  }

  /** Undefined unless the account's files are at one signed version, and owe the consumer nothing. */
  tipOf(did: string): Tip | undefined {
    const { folder, selections } = this.#context
    const rows = folder.ledger.files(did)
    const joined = selections.chosen.filter(({ ending }) => rows.some((row) => row.ending === ending))
    const endings = joined.map(({ ending }) => ending).join(' ')
    const head = folder.journal.head(did)
    if (head) return head.endings === endings ? { ...head, commit: head.cid } : undefined
    const own = rows.filter(({ ending }) => this.#selections.has(ending))
    const { cid, rev, root } = own[0] ?? {}
    if (!cid || !own.every((row) => row.cid === cid && this.#isSettled(row))) return undefined
    if (rows.length > 1 && joined.some((selection) => this.#owesChanges(did, selection))) return undefined
    return { did, commit: cid, rev: rev ?? undefined, root, endings, dueAt: catchUpTime(own) }
  }

  /** Reads the root from the file, for a row that an earlier release wrote. */
  async findRoot(did: string): Promise<void> {
    const { ledger, paths } = this.#context.folder
    for (const { ending } of ledger.files(did)) {
      const commit = (await headingOf(paths.fileOf(did, ending)).catch(() => undefined))?.commit
      const row = ledger.file(did, ending)
      if (commit && row?.cid === commit.cid) ledger.putFile({ ...row, root: formatCid(commit.root) })
    }
  }

  /** Returns false if the commit does not follow the tip, or came without a record that is wanted. */
  apply(tip: Tip, { commit, blocks, body, before: oldRoot }: Proof, operations: Claim[]): boolean {
    const { folder, courier, fetcher, isFed } = this.#context
    const { did, endings, dueAt } = tip
    const { cid, rev } = commit
    if (formatCid(oldRoot) !== tip.root || compareRevs(rev, tip.rev) <= 0) return false
    const changes: LineFields[] = []
    for (const { path: key, before, after } of this.#wanted(endings, operations)) {
      const bytes = after === undefined ? undefined : blocks.get(after)
      if (after !== undefined && (!bytes || bytes.length > fetcher.config.maxRecordSize)) return false
      const action = after === undefined ? 'delete' : before === undefined ? 'create' : 'update'
      changes.push({
        action,
        did,
        rev,
        key,
        uri: `at://${did}/${key}`,
        cid: formatCid(after ?? before ?? ''),
        bytes,
      })
    }

    const written = changes.filter(({ bytes }) => bytes).map(({ key, cid }): [string, string] => [key, cid])
    const gained = changes.reduce((sum, { action }) => sum + { create: 1, update: 0, delete: -1 }[action], 0)
    folder.journal.add(
      { did, cid, rev, root: formatCid(commit.root), endings, dueAt },
      { gained, written, blocks: body },
    )
    if (changes.length === 0) return true
    if (!isFed) folder.ledger.set('unlisted', true)
    else {
      const parcel = folder.outbox.begin(did, 'live')
      parcel.add(changeLines(changes))
      parcel.post()
      courier.deliverSoon()
    }
    return true
  }

  /** In key order, as a comparison of two files gives them. */
  #wanted(endings: string, operations: Claim[]): Claim[] {
    const selections = endings.split(' ').flatMap((ending) => this.#selections.get(ending) ?? [])
    return operations
      .filter(
        ({ key, before, after }) => before !== after && selections.some((each) => each.contains(spanOf(key))),
      )
      .sort((a, b) => compare(spanOf(a.key), spanOf(b.key)))
  }

  #isSettled({ did, ending, cid, signed, stamp, restate }: FileRow): boolean {
    return (
      cid === signed &&
      stamp !== null &&
      !restate &&
      !existsSync(this.#context.folder.paths.nextOf(did, ending))
    )
  }

  #owesChanges(did: string, selection: Chosen): boolean {
    return new AccountFile(this.#context, did, selection).owesChanges
  }
}

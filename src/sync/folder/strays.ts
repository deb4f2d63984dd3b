// Records that the consumer got from the firehose, and that never reached a file which has since been lost.
import type { Folder } from '../../store/folder/folder.ts'
import { spanOf } from '../../format/bytes/buffers.ts'
import { decodeText, encodeText } from '../../format/bytes/text.ts'
import { jsonLine } from '../../format/repo/record.ts'
import { Selection } from '../../format/repo/selection.ts'

/** Watches a listing of all of a version's records, to find those of the strays that it lacks. */
export class Strays {
  readonly #folder: Folder
  readonly #did: string
  readonly #keys: string[]
  readonly #unseen: Map<string, string>

  constructor(folder: Folder, did: string, collections: string[]) {
    const all = [...folder.journal.strays(did)]
    const selection = Selection.ofCollections(all.length === 0 ? [] : collections)
    this.#folder = folder
    this.#did = did
    this.#unseen = new Map(all.filter(([key]) => selection.contains(spanOf(encodeText(key)))))
    this.#keys = [...this.#unseen.keys()]
  }

  see(lines: Uint8Array): void {
    if (this.#unseen.size === 0) return
    for (const line of decodeText(lines).trimEnd().split('\n'))
      this.#unseen.delete((JSON.parse(line) as { key: string }).key)
  }

  /** The deletes that are still owed, once the listing has ended. */
  *deletes(rev: string | undefined): Generator<Uint8Array, void> {
    const did = this.#did
    for (const [key, cid] of this.#unseen)
      yield encodeText(jsonLine({ action: 'delete', did, rev, key, uri: `at://${did}/${key}`, cid }))
  }

  /** For when the listing is posted. */
  forget(): void {
    for (const key of this.#keys) this.#folder.journal.forgetStray(this.#did, key)
  }
}

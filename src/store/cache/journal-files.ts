import { type Entry, entryOf, type Usage } from './catalog.ts'
import type { CacheFolder } from './folder.ts'

/** The journals' files. They do not outlive the process, and their indexes bound their number, so no catalog has them. */
export class JournalFiles {
  readonly usage: Usage = { files: 0, bytes: 0 }
  readonly #folder: CacheFolder
  readonly #byRepo = new Map<string, Entry[]>()

  constructor(folder: CacheFolder) {
    this.#folder = folder
  }

  has(entry: Entry): boolean {
    return this.#of(entry.repo).includes(entry)
  }

  /** Returns the path that the journal is to write to. */
  add(entry: Entry): string {
    const path = this.#folder.placeJournal(entry)
    this.#byRepo.set(entry.repo, [...this.#of(entry.repo), entry])
    this.usage.files++
    this.usage.bytes += entry.size
    return path
  }

  resize(entry: Entry, size: number): void {
    if (!this.has(entry)) return
    const charged = entryOf(entry, size).size
    this.usage.bytes += charged - entry.size
    entry.size = charged
  }

  remove(entry: Entry): void {
    if (!this.has(entry)) return
    const rest = this.#of(entry.repo).filter((other) => other !== entry)
    if (rest.length > 0) this.#byRepo.set(entry.repo, rest)
    else this.#byRepo.delete(entry.repo)
    this.usage.files--
    this.usage.bytes -= entry.size
    this.#folder.remove(entry)
  }

  removeAllOf(repo: string): void {
    for (const entry of this.#of(repo)) this.remove(entry)
  }

  #of(repo: string): Entry[] {
    return this.#byRepo.get(repo) ?? []
  }
}

import type { FileName } from './names.ts'

/** What a file costs on a usual disk, however small it is. This also bounds the number of entries. */
const BLOCK_SIZE = 4096

export interface Entry extends FileName {
  size: number
  /** Whether this process has used the file. If not, its place in the order is still to be found. */
  used: boolean
  newer: Entry | undefined
  older: Entry | undefined
}

/** Which files the cache holds, how large they are, and in what order they were last used. It does no I/O. */
export class Catalog {
  bytes = 0
  files = 0
  readonly #byRepo = new Map<string, Entry[]>()
  readonly #byCommit = new Map<string, Entry>()
  #newest: Entry | undefined
  #oldest: Entry | undefined
  readonly #capacity: number
  /** Files that are larger than the whole cache. */
  readonly #oversized = new Set<Entry>()

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  ofRepo(repo: string): readonly Entry[] {
    return this.#byRepo.get(repo) ?? []
  }

  find({ repo, name }: FileName): Entry | undefined {
    return this.ofRepo(repo).find((entry) => entry.name === name)
  }

  snapshotWith(commit: string): Entry | undefined {
    return this.#byCommit.get(commit)
  }

  has(entry: Entry): boolean {
    return this.ofRepo(entry.repo).includes(entry)
  }

  /** The file starts as the least recently used. */
  add(file: FileName, size: number): Entry {
    const replaced = this.find(file)
    if (replaced) this.remove(replaced)
    const entry: Entry = { ...file, size: 0, used: false, newer: undefined, older: undefined }
    this.#byRepo.set(file.repo, [...this.ofRepo(file.repo), entry])
    if (file.isSnapshot) this.#byCommit.set(file.commit, entry)
    this.files++
    this.resize(entry, size)
    this.#linkOldest(entry)
    return entry
  }

  resize(entry: Entry, size: number): void {
    const charged = Math.max(size, BLOCK_SIZE)
    this.bytes += charged - entry.size
    entry.size = charged
    if (charged > this.#capacity) this.#oversized.add(entry)
  }

  remove(entry: Entry): void {
    const rest = this.ofRepo(entry.repo).filter((other) => other !== entry)
    if (rest.length > 0) this.#byRepo.set(entry.repo, rest)
    else this.#byRepo.delete(entry.repo)
    if (this.#byCommit.get(entry.commit) === entry) this.#byCommit.delete(entry.commit)
    this.files--
    this.bytes -= entry.size
    this.#oversized.delete(entry)
    this.#unlink(entry)
  }

  use(entry: Entry): void {
    entry.used = true
    this.#unlink(entry)
    entry.older = this.#newest
    if (this.#newest) this.#newest.newer = entry
    this.#newest = entry
    this.#oldest ??= entry
  }

  makeOldest(entry: Entry): void {
    this.#unlink(entry)
    this.#linkOldest(entry)
  }

  *oldestFirst(): Generator<Entry, void> {
    for (let entry = this.#oldest; entry; entry = entry.newer) yield entry
  }

  /** What has to go for the rest to fit. A snapshot takes along what was derived from it. */
  victims(isPinned: (repo: string) => boolean): Entry[] {
    let excess = this.bytes - this.#capacity
    if (excess <= 0) return []
    const victims = new Set<Entry>()
    const choose = (entry: Entry): void => {
      for (const each of entry.isSnapshot ? this.ofRepo(entry.repo) : [entry]) {
        if (!victims.has(each)) excess -= each.size
        victims.add(each)
      }
    }
    // What can never fit counts as gone even while it is pinned, or it would push out everything else.
    this.#oversized.forEach(choose)
    for (const entry of this.oldestFirst()) {
      if (excess <= 0) break
      if (!isPinned(entry.repo)) choose(entry)
    }
    return [...victims].filter(({ repo }) => !isPinned(repo))
  }

  #linkOldest(entry: Entry): void {
    entry.newer = this.#oldest
    if (this.#oldest) this.#oldest.older = entry
    this.#oldest = entry
    this.#newest ??= entry
  }

  #unlink(entry: Entry): void {
    if (entry.newer) entry.newer.older = entry.older
    else this.#newest = entry.older
    if (entry.older) entry.older.newer = entry.newer
    else this.#oldest = entry.newer
    entry.newer = entry.older = undefined
  }
}

// `DIR/kept/`: files that were set aside, and a backup's earlier versions. Each is named for the account whose it is.
import { existsSync, rmSync } from 'node:fs'
import { basename, join } from 'node:path'
import { systemClock } from '../../runtime/clock.ts'
import { makeDirectory, syncDirectory } from '../../runtime/files/durable.ts'
import { setAside } from '../../runtime/files/set-aside.ts'
import { namesIn, type Paths, stemOf, WHOLE_ENDING } from './names.ts'

/** No rev holds an `@`, so none can make a file that was set aside pass for a version that expires. */
const KEPT_NAME =
  /^(did-[a-z0-9.-]+)(_[a-z0-9._-]+)?@(?:(\d{4}-\d\d-\d\dT\d{6}\.\d{3}Z)@)?([\w.~-]+?)(\.star(?:-lite)?\.zst|\.json)$/

export interface KeptFile {
  name: string
  path: string
  /** Its rev, or what was wrong with it. */
  label: string
  /** Whether it has the name of a whole repo. */
  isWhole: boolean
  /** For an earlier version, when the next took its place. A file that was set aside has no such time. */
  replacedAt: number | undefined
}

export class Kept {
  readonly #paths: Paths
  #byStem: Promise<Map<string, Set<string>>> | undefined

  constructor(paths: Paths) {
    this.#paths = paths
  }

  /** Returns where it is kept. The file itself stays until it is replaced. */
  async add(path: string, did: string, ending: string, label: string): Promise<string> {
    const extension = ending.slice(Math.max(ending.lastIndexOf('.star'), 0))
    const stem = stemOf(did) + ending.slice(0, -extension.length)
    await makeDirectory(this.#paths.kept)
    const kept = await setAside(path, join(this.#paths.kept, `${stem}@${label}`), extension)
    if (this.#byStem) note(await this.#byStem, basename(kept))
    return kept
  }

  /** As `add`, for a whole repo that a later version is about to replace. */
  addVersion(path: string, did: string, label: string): Promise<string> {
    return this.add(
      path,
      did,
      WHOLE_ENDING,
      `${new Date(systemClock.wall()).toISOString().replaceAll(':', '')}@${label}`,
    )
  }

  /** In the order of their names, which for earlier versions is that of their age. */
  async of(did: string): Promise<KeptFile[]> {
    const names = [...(await this.#namesOf(did))].filter((name) => existsSync(join(this.#paths.kept, name)))
    return names.sort().map((name) => {
      const [, , part, time, label, extension] = KEPT_NAME.exec(name) ?? []
      const replacedAt = Date.parse(time?.replace(/T(\d\d)(\d\d)/, 'T$1:$2:'))
      const isWhole = part === undefined && extension === WHOLE_ENDING
      const path = join(this.#paths.kept, name)
      return { name, path, label, isWhole, replacedAt: isWhole && replacedAt >= 0 ? replacedAt : undefined }
    })
  }

  /** Deletes one of the account's files, unless it has been moved away. */
  async delete(did: string, name: string): Promise<void> {
    rmSync(join(this.#paths.kept, name), { force: true })
    ;(await this.#namesOf(did)).delete(name)
    if (existsSync(this.#paths.kept)) await syncDirectory(this.#paths.kept)
  }

  async deleteAllOf(did: string): Promise<void> {
    for (const name of await this.#namesOf(did)) await this.delete(did, name)
  }

  async #namesOf(did: string): Promise<Set<string>> {
    return (await (this.#byStem ??= this.#list())).get(stemOf(did)) ?? new Set()
  }

  async #list(): Promise<Map<string, Set<string>>> {
    const byStem = new Map<string, Set<string>>()
    for await (const name of namesIn(this.#paths.kept)) note(byStem, name)
    return byStem
  }
}

function note(byStem: Map<string, Set<string>>, name: string): void {
  const stem = KEPT_NAME.exec(name)?.[1]
  if (stem !== undefined) byStem.set(stem, (byStem.get(stem) ?? new Set<string>()).add(name))
}

// `DIR/kept/`: files that were set aside, each named for the account whose repo it holds.
import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setAside } from '../files/set-aside.ts'
import { namesIn, type Paths, stemOf } from './names.ts'

const KEPT_NAME = /^(did-[a-z0-9.-]+)(?:_[a-z0-9._-]+)?@[\w.~-]+\.star(?:-lite)?\.zst$/

export class Kept {
  readonly #paths: Paths
  #byStem: Promise<Map<string, string[]>> | undefined

  constructor(paths: Paths) {
    this.#paths = paths
  }

  /** Returns where it is kept. The file itself stays until it is replaced. */
  async add(path: string, did: string, ending: string, label: string): Promise<string> {
    const extension = ending.slice(ending.lastIndexOf('.star'))
    const stem = stemOf(did) + ending.slice(0, -extension.length)
    mkdirSync(this.#paths.kept, { recursive: true })
    const kept = await setAside(path, join(this.#paths.kept, `${stem}@${label}`), extension)
    this.#byStem = undefined
    return kept
  }

  async deleteAllOf(did: string): Promise<void> {
    const names = (await (this.#byStem ??= this.#list())).get(stemOf(did)) ?? []
    for (const name of names) rmSync(join(this.#paths.kept, name), { force: true })
  }

  async #list(): Promise<Map<string, string[]>> {
    const byStem = new Map<string, string[]>()
    for await (const name of namesIn(this.#paths.kept)) {
      const stem = KEPT_NAME.exec(name)?.[1]
      if (stem !== undefined) byStem.set(stem, [...(byStem.get(stem) ?? []), name])
    }
    return byStem
  }
}

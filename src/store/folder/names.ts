// The names in a synced folder. An account's file is its stem and then the ending of its selection.
import { hash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { opendir } from 'node:fs/promises'
import { join, sep } from 'node:path'
import { headingOf } from '../../runtime/files/saved-repo.ts'
import { partLabel } from '../../format/codecs/formats.ts'

export const WHOLE_ENDING = '.star-lite.zst'
/** Follows the name of a version that waits to take a file's place. */
export const NEXT = '.next'
const NAME = /^(did-[a-z0-9.-]+)(\.star-lite\.zst|_[a-z0-9._-]+\.star\.zst)$/

/** Lower case, with no character that Windows bars. Any DID but a usual did:plc gets its hash too, so that none share a name. */
export function stemOf(did: string): string {
  if (/^did:plc:[a-z2-7]{24}$/.test(did)) return `did-plc-${did.slice('did:plc:'.length)}`
  const readable = did.toLowerCase().replace(/%3a|[^a-z0-9.-]/g, '-')
  return `${readable.slice(0, 100)}-${hash('sha256', did).slice(0, 32)}`
}

/** A slice is STAR-L0, since as STAR-lite it would have no signature. */
export function endingOf(collections: string[]): string {
  return collections.length === 0 ? WHOLE_ENDING : `${partLabel(collections).toLowerCase()}.star.zst`
}

export class Paths {
  readonly root: string
  /** Holds the database, and what is under way. */
  readonly work: string
  readonly kept: string
  /** What stands before a name in the root and in the work folder. */
  readonly #before: { root: string; work: string }

  constructor(root: string) {
    this.root = root
    this.work = join(root, '.star-lite')
    this.kept = join(root, 'kept')
    this.#before = { root: join(root, 'x').slice(0, -1), work: this.work + sep }
  }

  get database(): string {
    return join(this.work, 'state.db')
  }

  fileOf(did: string, ending: string): string {
    return this.#before.root + stemOf(did) + ending
  }

  nextOf(did: string, ending: string): string {
    return this.#before.work + stemOf(did) + ending + NEXT
  }
}

export async function* namesIn(path: string): AsyncGenerator<string, void> {
  if (existsSync(path)) for await (const { name } of await opendir(path, { bufferSize: 256 })) yield name
}

/** The account of a stem, where the stem alone shows it. */
export function didOfStem(stem: string): string | undefined {
  const [, method, id] = /^did-(\w+)-(.*?)(?:-[0-9a-f]{32})?$/.exec(stem) ?? []
  const guesses = [`did:${method}:${id}`, `did:${method}:${id?.replace(/-(\d+)$/, '%3A$1')}`]
  return guesses.find((guess) => stemOf(guess) === stem)
}

/** The account and the ending in a name. A file is ours only if it has the very name that its account's would. */
export async function parseName(
  name: string,
  path: string,
): Promise<{ did: string; ending: string } | undefined> {
  const [, stem, ending] = NAME.exec(name) ?? []
  if (!stem) return undefined
  const did = didOfStem(stem) ?? (await headingOf(path))?.commit.did
  return did !== undefined && stemOf(did) === stem ? { did, ending } : undefined
}

/** The last entry of a mirror's tar, if any account was in doubt: their DIDs, one to a line. */
export const PENDING = 'pending.txt'

import { hash } from 'node:crypto'
import { memoized } from '../../format/bytes/memo.ts'

// A cached file is named <repo>-<commit>-<variant>, all hashes: no outside text ever becomes part of a path,
// and a file whose name is not of this shape is not ours.
const NAME = /^([0-9a-f]{32})-([0-9a-f]{32})-(snapshot|[0-9a-f]{32})$/

export const SNAPSHOT = 'snapshot'

export interface FileName {
  name: string
  repo: string
  commit: string
  isSnapshot: boolean
}

export const keyOf = memoized((text) => hash('sha256', text).slice(0, 32))

export function parseName(name: string): FileName | undefined {
  const match = NAME.exec(name)
  return match ? { name, repo: match[1], commit: match[2], isSnapshot: match[3] === SNAPSHOT } : undefined
}

export function nameOf({ did, commit }: { did: string; commit: string }, variant: string): FileName {
  const [repo, commitKey, isSnapshot] = [keyOf(did), keyOf(commit), variant === SNAPSHOT]
  return {
    name: `${repo}-${commitKey}-${isSnapshot ? SNAPSHOT : keyOf(variant)}`,
    repo,
    commit: commitKey,
    isSnapshot,
  }
}

/** Earlier releases kept a followed repo's commits in such files. They are of no use after a restart. */
export function isJournal(name: string): boolean {
  return /^[0-9a-f]{32}-journal-[0-9a-f]{32}$/.test(name)
}

/** All of a repo's files are in one of 256 folders. */
export function shardOf(repo: string): string {
  return repo.slice(0, 2)
}

export const SHARDS = Array.from({ length: 256 }, (_, index) => index.toString(16).padStart(2, '0'))

export function isShard(name: string): boolean {
  return /^[0-9a-f]{2}$/.test(name)
}

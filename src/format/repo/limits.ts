import { formatSize } from '../bytes/text.ts'
import { FormatError } from '../errors.ts'

export const MAX_KEY_SIZE = 830
export const MAX_COMMIT_SIZE = 4096
export const MAX_NODE_SIZE = 1 << 20

export interface Limits {
  /** Bytes of decoded input, and of output. */
  maxRepoSize: number
  maxRecordSize: number
}

export const DEFAULT_LIMITS: Limits = { maxRepoSize: 4 * 2 ** 30, maxRecordSize: 1 << 20 }

/** The highest limits that `BlockIndex` has bits for. */
export const HIGHEST_LIMITS: Limits = { maxRepoSize: 256 * 2 ** 30, maxRecordSize: 32 << 20 }

function overLimit(subject: string, name: string, limit: number): FormatError {
  return new FormatError(
    'LimitExceeded',
    `${subject} is over the ${name} limit of ${limit} bytes (${formatSize(limit)})`,
  )
}

export function repoTooLarge(subject: string, limits: Limits): FormatError {
  return overLimit(subject, 'max-repo-size', limits.maxRepoSize)
}

export function recordTooLarge(subject: string, limits: Limits): FormatError {
  return overLimit(subject, 'max-record-size', limits.maxRecordSize)
}

export function nodeTooLarge(subject: string): FormatError {
  return overLimit(subject, 'MST node size', MAX_NODE_SIZE)
}

export function commitTooLarge(): FormatError {
  return new FormatError('InvalidCommit', `the commit is over the limit of ${MAX_COMMIT_SIZE} bytes`)
}

export function badKeyLength(length: number): FormatError {
  return new FormatError(
    'Malformed',
    length === 0 ? 'a key is empty' : `a key of ${length} bytes is over the limit of ${MAX_KEY_SIZE} bytes`,
  )
}

/** Passes `chunks` on until their total is over `maxRepoSize`. */
export async function* withinRepoSize<Chunk extends { length: number }>(
  chunks: AsyncIterable<Chunk>,
  subject: string,
  limits: Limits,
  signal?: AbortSignal,
): AsyncGenerator<Chunk, void> {
  let total = 0
  for await (const chunk of chunks) {
    signal?.throwIfAborted()
    total += chunk.length
    if (total > limits.maxRepoSize) throw repoTooLarge(subject, limits)
    yield chunk
  }
}

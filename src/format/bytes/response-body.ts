import { FormatError } from '../errors.ts'
import { concat } from './buffers.ts'
import { chunksOf } from './input.ts'
import { formatSize } from './text.ts'

/** The whole body of an answer to `fetch`. It stops reading, and throws, once that is over the limit. */
export async function bodyOf(response: Response, limit: number): Promise<Uint8Array> {
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of chunksOf(response)) {
    size += chunk.length
    if (size > limit)
      throw new FormatError('LimitExceeded', `the answer is over the limit of ${formatSize(limit)}`)
    chunks.push(chunk)
  }
  return concat(chunks)
}

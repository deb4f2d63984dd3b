import { encodeText } from '../bytes/text.ts'
import { recordLine, recordsIn } from './record.ts'

/** A batch of entries as JSON lines. */
export function recordLines(batch: Uint8Array, did: string | undefined): Uint8Array {
  return encodeText(Array.from(recordsIn(batch, did), recordLine).join(''))
}

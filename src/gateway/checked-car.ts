import type { Readable } from 'node:stream'
import { Draft } from '../store/cache/draft.ts'
import type { Conversion } from './conversion.ts'

/** A CAR that has passed its checks to the last byte. It is not cached. */
export interface CheckedCar {
  content: Uint8Array | Readable
  length: number
  rev: string | undefined
  /** It was made here, and the PDS was not asked for it. */
  fromJournal?: boolean
}

export function checkedCar(conversion: Conversion, rev: string | undefined): Promise<CheckedCar> {
  return conversion.finish(async (output) =>
    output instanceof Draft
      ? { content: await output.read(), length: output.checksums.length, rev }
      : { content: output, length: output.length, rev },
  )
}

// What a `#commit` event says that it did. None of it is signed.
import { isMap } from '../../format/bytes/cbor.ts'
import { digestOfLink } from '../../format/bytes/cid.ts'
import { encodeText } from '../../format/bytes/text.ts'
import type { Operation } from '../../format/mst/undo.ts'
import type { Fields } from './frame.ts'

const MAX_OPERATIONS = 200
/** Room for that many with the longest keys. */
const MAX_SIZE = 256 << 10

export interface Claim extends Operation {
  path: string
  /** Whether it deletes or replaces a record. Older hosts say that much, if not which record it was. */
  removes: boolean
}

export interface Claims {
  operations: Claim[]
  /** Whether each says enough to be undone. Older hosts leave out what a record was before. */
  areComplete: boolean
}

function listIn(body: Fields): unknown {
  try {
    return body.get('ops', MAX_SIZE)
  } catch {
    return undefined
  }
}

export function readOperations(body: Fields): Claims {
  const list = listIn(body)
  if (!Array.isArray(list)) return { operations: [], areComplete: false }
  const operations: Claim[] = []
  let areComplete = list.length <= MAX_OPERATIONS
  for (const item of list) {
    const { action, path, cid, prev }: Record<string, unknown> = isMap(item) ? item : {}
    if (typeof path !== 'string') {
      areComplete = false
      continue
    }
    const before = action === 'create' ? undefined : digestOfLink(prev)
    const after = action === 'delete' ? undefined : digestOfLink(cid)
    const isKnown = action === 'create' || action === 'update' || action === 'delete'
    areComplete &&= isKnown && (action === 'create' || !!before) && (action === 'delete' || !!after)
    operations.push({
      path,
      key: encodeText(path),
      before,
      after,
      removes: action === 'delete' || action === 'update',
    })
  }
  return { operations, areComplete }
}

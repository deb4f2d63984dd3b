import { CID_PREFIX, CID_SIZE } from '../bytes/cid.ts'
import { putDigest, sha256 } from '../bytes/digest.ts'
import { encodeText } from '../bytes/text.ts'
import { JsonWriter } from '../json-writer.ts'
import { EntryCursor } from './entries.ts'
import { jsonLine, LazyRecord } from './record.ts'

const SLASH = 0x2f

/** What stands between the rkey and the key's second showing, in the URI. */
function uriOpening(did: string): Uint8Array {
  return encodeText(`",${jsonLine({ uri: `at://${did}/` }).slice(1, -'"}\n'.length)}`)
}

/** The `recordLine` of each entry in the batch, as UTF-8. Any `leading` fields come first in each. */
export function recordLines(batch: Uint8Array, did: string | undefined, leading: object = {}): Uint8Array {
  const out = new JsonWriter()
  const start = encodeText(jsonLine({ ...leading, did, key: '' }).slice(0, -'"}\n'.length))
  // A line has the record's key three times, and fields of its own, for about each 250 bytes of a usual batch.
  out.reserve(Math.ceil(batch.length * (2.2 + start.length / 250)))
  const opening = did === undefined ? undefined : uriOpening(did)
  const cid = new Uint8Array(CID_SIZE)
  cid.set(CID_PREFIX)

  function writeDirectly({ key, data }: EntryCursor): boolean {
    out.write(start)
    if (!out.text(batch, key.start, key.end)) return false
    const slash = batch.indexOf(SLASH, key.start)
    if (slash < 0 || slash >= key.end) return false
    out.ascii('","collection":"')
    out.text(batch, key.start, slash)
    out.ascii('","rkey":"')
    out.text(batch, slash + 1, key.end)
    if (opening) {
      out.write(opening)
      out.text(batch, key.start, key.end)
    }
    out.ascii('","cid":"')
    putDigest(sha256(data.view()), cid, CID_PREFIX.length)
    out.cid(cid, 0)
    out.ascii('","value":')
    if (!out.record(batch, data.start, data.end)) return false
    out.ascii('}\n')
    return true
  }

  for (const entry = new EntryCursor(batch); entry.next();) {
    const before = out.length
    if (writeDirectly(entry)) continue
    out.length = before
    out.write(encodeText(jsonLine({ ...leading, ...new LazyRecord(entry, did).toJSON() })))
  }
  return out.view()
}

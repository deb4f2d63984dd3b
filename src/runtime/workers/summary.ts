import { packAll } from '../compression/packer.ts'
import { formatCid } from '../../format/bytes/cid.ts'
import type { Digest } from '../../format/bytes/digest.ts'
import type { Pace } from '../../format/bytes/input.ts'
import { FORMAT_NAMES, writeArchive } from '../../format/codecs/formats.ts'
import { walkTree } from '../../format/mst/walker.ts'
import type { Archive } from '../../format/repo/archive.ts'
import { type Entries, EntryWriter } from '../../format/repo/entries.ts'
import { Selection } from '../../format/repo/selection.ts'
import { Tally } from '../../format/repo/tally.ts'
import type { Summary } from './task.ts'

export function countsOf(root: Digest, { records, collections }: Tally): Summary {
  return { root: formatCid(root), records, collections }
}

/** Counts the records of a STAR-lite archive, and measures it in every format by writing each one out. */
export async function summarize(source: Archive, zstdLevel: number, pace: Pace): Promise<Summary> {
  const walk = await source.tree(Selection.ALL)
  const tally = new Tally()
  const archive: Archive = {
    ...source,
    provenAsRead: true,
    tree: () => Promise.resolve(walk),
    async *entries(): Entries {
      for await (const batch of walkTree(walk(), new EntryWriter())) {
        tally.add(batch)
        yield batch
      }
    },
  }
  const sizes = {} as NonNullable<Summary['sizes']>
  for (const format of FORMAT_NAMES) {
    const size = (sizes[format] = { identity: 0, zstd: 0 })
    const counted = async function* (): AsyncGenerator<Uint8Array, void> {
      for await (const chunk of pace(writeArchive(archive, format, Selection.ALL))) {
        size.identity += chunk.length
        yield chunk
      }
    }
    await packAll(counted(), { coding: 'zstd', zstdLevel }, (bytes) => {
      size.zstd += bytes.length
      return Promise.resolve()
    })
  }
  return { ...countsOf(source.root, tally), sizes }
}

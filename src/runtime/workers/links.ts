import { decompress } from '../compression/decompress.ts'
import type { Send } from '../compression/packer.ts'
import { readFileChunks } from '../files/api.ts'
import { blobLinksIn, blobLinksOf, type RecordLinks } from '../../format/account/blob-links.ts'
import type { Pace } from '../../format/bytes/input.ts'
import { encodeText } from '../../format/bytes/text.ts'
import { openSource } from '../../format/changes/read.ts'
import { Selection } from '../../format/repo/selection.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { compareFiles } from './changes.ts'
import type { FileResults, FileWork } from './task.ts'

/** Lists the blobs that a saved repo links to. No link is proven until this has resolved. */
export async function listLinks(
  { path, old }: Extract<FileWork, { kind: 'links' }>,
  workspace: Workspace,
  pace: Pace,
  send: Send,
): Promise<FileResults['links']> {
  const sendAll = async (records: RecordLinks[]): Promise<void> => {
    if (records.length > 0) await send(encodeText(JSON.stringify(records)))
  }
  if (old === undefined) {
    const archive = await openSource(pace(readFileChunks(path)), workspace, decompress)
    for await (const batch of archive.entries(Selection.ALL)) await sendAll([...blobLinksIn(batch)])
    return { lost: 0 }
  }
  return compareFiles(
    { kind: 'changes', path, old, collections: [], list: 'all' },
    workspace,
    pace,
    (changes) =>
      sendAll(
        changes.flatMap(({ action, key, bytes }): RecordLinks[] => {
          const links = bytes ? blobLinksOf(bytes) : []
          return action === 'create' && links.length === 0 ? [] : [[key, links]]
        }),
      ),
  )
}

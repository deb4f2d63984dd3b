import { readFileSync, statSync } from 'node:fs'
import { BIN } from '../../support/command.js'
import { get } from '../../support/http.js'
import { sha256 } from '../../support/repo.js'
import { scoped, scratchFolder } from '../../support/suite.js'
import { filesUnder, freePort, startProcess } from '../../support/system.js'

/** `star-lite view`, with a temporary folder of its own. */
export async function spawnViewer(folder) {
  const [port, TMPDIR] = [await freePort(), await scratchFolder()]
  const args = [BIN, 'view', folder, '--port', String(port)]
  const viewer = await scoped(startProcess(process.execPath, args, port, { env: { ...process.env, TMPDIR } }))
  return { ...viewer, TMPDIR, get: (path, headers) => get(viewer.url + path, headers) }
}

export const blobPath = (did, { cid }) => `/xrpc/com.atproto.sync.getBlob?did=${did}&cid=${cid}`

/** Changes if any file under the folder is made, deleted or written. */
export const stateOf = (folder) =>
  filesUnder(folder).map((path) => [path, statSync(path).mtimeMs, sha256(readFileSync(path))])

import { closeSync, fdatasync, openSync, writeFileSync } from 'node:fs'
import { promisify } from 'node:util'
import type { Send } from '../compression/packer.ts'
import type { Contents } from '../files/saved-repo.ts'

const flush = promisify(fdatasync)

/** Writes what `produce` sends to a temporary file. If it `mustLast`, it is on the disk when this resolves. */
export async function writeVersion(
  path: string,
  produce: (send: Send) => Promise<Contents>,
  mustLast: boolean,
): Promise<Contents> {
  const descriptor = openSync(path, 'w')
  try {
    const contents = await produce((bytes) => Promise.resolve(writeFileSync(descriptor, bytes)))
    if (mustLast) await flush(descriptor)
    return contents
  } finally {
    closeSync(descriptor)
  }
}

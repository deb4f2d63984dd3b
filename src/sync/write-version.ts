import { closeSync, fdatasync, openSync, writeFileSync } from 'node:fs'
import { promisify } from 'node:util'
import type { Send } from '../runtime/compression/packer.ts'
import type { Contents } from '../runtime/files/saved-repo.ts'

const flush = promisify(fdatasync)
/** A large file goes to the disk in steps, since the database's commits would wait behind all of it at once. */
const FLUSH_EVERY = 4 << 20

/** Writes what `produce` sends to a temporary file. If it `mustLast`, it is on the disk when this resolves. */
export async function writeVersion(
  path: string,
  produce: (send: Send) => Promise<Contents>,
  mustLast: boolean,
): Promise<Contents> {
  const descriptor = openSync(path, 'w')
  try {
    let unflushed = 0
    const contents = await produce(async (bytes) => {
      writeFileSync(descriptor, bytes)
      if (!mustLast || (unflushed += bytes.length) < FLUSH_EVERY) return
      unflushed = 0
      await flush(descriptor)
    })
    if (mustLast) await flush(descriptor)
    return contents
  } finally {
    closeSync(descriptor)
  }
}

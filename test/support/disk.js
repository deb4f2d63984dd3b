// What a server's folder really holds, whatever its formats are.
import { closeSync, openSync, readdirSync, readFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'

const ZSTD_MAGIC = Buffer.from('28b52ffd', 'hex')

function holds(bytes, text) {
  for (let at = -1; (at = bytes.indexOf(ZSTD_MAGIC, at + 1)) >= 0;) {
    try {
      if (zstdDecompressSync(bytes.subarray(at)).includes(text)) return true
    } catch {
      // It only looks like a frame, or goes on in another page.
    }
  }
  return bytes.includes(text)
}

/** The files that have the text, as it is or in any zstd frame. */
export function filesWith(folder, text) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .filter((path) => {
      try {
        return holds(readFileSync(path), text)
      } catch (error) {
        if (error.code === 'ENOENT') return false
        throw error
      }
    })
}

export function overwrite(path, at, bytes) {
  const descriptor = openSync(path, 'r+')
  writeSync(descriptor, bytes, 0, bytes.length, at)
  closeSync(descriptor)
}

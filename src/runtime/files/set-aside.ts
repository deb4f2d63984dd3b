// Keeps a file that is about to be replaced.
import { createHash } from 'node:crypto'
import { existsSync, linkSync, realpathSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import type { Send } from '../compression/packer.ts'
import { codeOf } from '../errors.ts'
import { readFileChunks } from './api.ts'
import { syncDirectory, writeDurably } from './durable.ts'

async function hashOf(path: string): Promise<string> {
  const hash = createHash('sha256')
  for await (const chunk of readFileChunks(path)) hash.update(chunk)
  return hash.digest('hex')
}

async function isSameFile(a: string, b: string): Promise<boolean> {
  const [first, second] = [statSync(a), statSync(b, { throwIfNoEntry: false })]
  return second?.isFile() === true && first.size === second.size && (await hashOf(a)) === (await hashOf(b))
}

/** False if the name is taken. Many shared and removable disks have no hard links. */
async function duplicate(from: string, to: string): Promise<boolean> {
  try {
    linkSync(from, to)
    return true
  } catch (error) {
    if (codeOf(error) === 'EEXIST' || existsSync(to)) return false
  }
  const copy = async (send: Send): Promise<void> => {
    for await (const chunk of readFileChunks(from)) await send(chunk)
  }
  await writeDurably(to, copy, { mode: statSync(from).mode })
  return true
}

/**
 * Gives the file a second name, `stem` + `ending`, with a number between them if that is another file's. The first
 * name stays, so there is no moment without a file, and doing this again after a kill makes no third.
 */
export async function setAside(path: string, stem: string, ending: string): Promise<string> {
  const source = realpathSync(path)
  for (let number = 1; ; number++) {
    const kept = `${stem}${number === 1 ? '' : `-${number}`}${ending}`
    if (!(await duplicate(source, kept)) && !(await isSameFile(source, kept))) continue
    await syncDirectory(dirname(kept))
    return kept
  }
}

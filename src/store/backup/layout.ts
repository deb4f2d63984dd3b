// What a backup has beside the files of a synced folder, and how its small files are read and written.
import { existsSync, opendirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { codeOf } from '../../runtime/errors.ts'
import { makeDirectory, writeDurably } from '../../runtime/files/durable.ts'
import type { Folder } from '../folder/folder.ts'
import type { KeptFile } from '../folder/kept.ts'
import { stemOf } from '../folder/names.ts'

/** The name of an account's folder of blobs, or of its identity. */
const OWN_NAME = /^did-(plc-[a-z2-7]{24}|[a-z0-9.-]+-[0-9a-f]{32})(\.json)?$/

export class Layout {
  readonly blobs: string
  readonly identities: string
  readonly settings: string
  readonly seals: string
  readonly work: string
  readonly #root: string

  constructor(root: string) {
    this.#root = root
    this.work = join(root, '.star-lite')
    this.blobs = join(root, 'blobs')
    this.identities = join(root, 'identity')
    this.settings = join(this.work, 'backup.json')
    this.seals = join(this.work, 'seals')
  }

  blobsOf(did: string): string {
    return join(this.blobs, stemOf(did))
  }

  /** A CID that can be checked is letters and digits, and short. */
  blobOf(did: string, cid: string): string {
    return join(this.blobsOf(did), cid)
  }

  /** With a number, a did:web's document from before one of its changes of key. */
  identityOf(did: string, number?: number): string {
    return join(this.identities, `${stemOf(did)}${number === undefined ? '' : `@${number}`}.json`)
  }

  /** Holds a checksum of what no signature in the identity covers. */
  sealOf(did: string): string {
    return join(this.seals, stemOf(did))
  }

  lostOf(did: string): string {
    return join(this.#root, 'lost', `${stemOf(did)}.json`)
  }

  /** Holds the versions that have expired, until their blobs have been deleted. */
  expiredOf(did: string): string {
    return join(this.work, 'expired', stemOf(did))
  }
}

function holdsOwnName(path: string): boolean {
  let folder
  try {
    folder = opendirSync(path)
    for (let entry; (entry = folder.readSync());) if (OWN_NAME.test(entry.name)) return true
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ENOTDIR') throw error
  } finally {
    folder?.closeSync()
  }
  return false
}

function hasNotes({ settings, seals }: Layout): boolean {
  return existsSync(settings) || existsSync(seals)
}

/** Whether the folder has anything that a backup would, even if that may be its user's own. */
export function mayBeBackup(layout: Layout): boolean {
  return hasNotes(layout) || holdsOwnName(layout.identities) || holdsOwnName(layout.blobs)
}

/**
 * Whether `backup` has been run on the folder. A copy that lacks `.star-lite/` is one too. Where that is there and has
 * no note of a backup, either `blobs/` or `identity/` alone is the user's own.
 */
export function isBackup(root: string): boolean {
  const layout = new Layout(root)
  if (!existsSync(layout.work)) return mayBeBackup(layout)
  return hasNotes(layout) || (holdsOwnName(layout.identities) && holdsOwnName(layout.blobs))
}

/** Whether a kept file was a signed, whole repo when it was put there. */
export function isVersion({ isWhole, label, replacedAt }: KeptFile): boolean {
  return isWhole && (replacedAt !== undefined || !/(^|-)(damaged|unsigned)(-\d+)?$/.test(label))
}

export function readIfThere(path: string): Uint8Array | undefined {
  try {
    return readFileSync(path)
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/** Writes the file whole or not at all, and only if it would differ. */
export async function save(folder: Folder, path: string, text: string): Promise<void> {
  const bytes = Buffer.from(text)
  if (bytes.equals(readIfThere(path) ?? new Uint8Array())) return
  await makeDirectory(dirname(path))
  await writeDurably(path, async (send) => send(bytes), { temporary: folder.temporaryFile() })
}

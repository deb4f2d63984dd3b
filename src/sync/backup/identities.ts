// Keeps each account's saved identity up to date.
import { rmSync } from 'node:fs'
import { headingOf } from '../../runtime/files/saved-repo.ts'
import { endsInTombstone } from '../../format/account/plc-log.ts'
import { quote } from '../../format/bytes/text.ts'
import { FormatError, messageOf } from '../../format/errors.ts'
import type { OpenRun, SavedVersion } from '../folder/attachments.ts'
import type { Directory } from './directory.ts'
import {
  earlierDocuments,
  lastKeyOf,
  type Proof,
  readProof,
  sealOf,
  signerOf,
  textOf,
} from '../../store/backup/identity.ts'
import { type Layout, save } from '../../store/backup/layout.ts'

/** A log of up to this many bytes is fetched whole each time. Of a longer one, the last operation is asked for first. */
const SHORT_LOG = 5000

async function standingOf({ path }: SavedVersion, { signers }: Proof): Promise<string | undefined> {
  const commit = (await headingOf(path))?.commit
  return commit && (await signerOf(commit, signers))?.standing
}

export class Identities {
  readonly #run: OpenRun
  readonly #layout: Layout
  readonly #directory: Directory
  /** The logs that have let in a version under a new key. Only they prove it, and the directory may not answer twice. */
  readonly #unsaved = new Map<string, Proof>()

  constructor(run: OpenRun, layout: Layout, directory: Directory) {
    this.#run = run
    this.#layout = layout
    this.#directory = directory
  }

  /** A DID document is only the directory's word, so a version under a key that no log ends with must not replace one that is proven. */
  async requireProvable(next: SavedVersion): Promise<void> {
    const held = await this.#held(next.did)
    if (held instanceof FormatError || !held?.log || (await standingOf(next, held)) === 'last') return
    const refusal = (why: string): Error =>
      new Error(
        `its new version is signed by a key that the saved log does not end with, so the saved repo stays: ${why}`,
      )
    const proof = await this.#directory.proofOf(next.did, held.log).catch((error: unknown) => {
      this.#run.signal.throwIfAborted()
      throw refusal(messageOf(error))
    })
    if ((await standingOf(next, proof)) !== 'last') throw refusal("nor does the directory's log")
    this.#unsaved.set(next.did, proof)
  }

  /** Saves the identity only if it proves the account's file. */
  async update(file: SavedVersion): Promise<void> {
    const { folder, results } = this.#run
    const layout = this.#layout
    const { did } = file
    const found = await this.#held(did)
    const held = found instanceof FormatError ? undefined : found
    const proof = await this.#latest(file, held)
    if ((await standingOf(file, proof)) !== 'last') {
      const what = `the ${proof.log ? 'log' : 'document'} that ${this.#directory.sourceOf(did)} gives`
      throw new FormatError(
        'InvalidSignature',
        `${what} is not saved, as its signing key is not the one that signed the repo`,
      )
    }
    if (proof.log && endsInTombstone(proof.log))
      throw new Error(
        `its log ends in a tombstone, though ${this.#directory.sourceOf(did)} still gives its document`,
      )

    const path = layout.identityOf(did)
    if (found instanceof FormatError) {
      const kept = await folder.kept.add(path, did, '.json', 'damaged')
      results.warnOf(did, `its saved identity was damaged (${found.message}), and is kept as ${quote(kept)}`)
    }
    // A did:web has no history but ours, and kept versions may be under its earlier keys.
    if (held && !held.log && lastKeyOf(held) !== lastKeyOf(proof))
      await save(folder, earlierDocuments(layout, did).next, textOf(held))
    const isSealStillTrue = held && (held.log || sealOf(held) === sealOf(proof))
    if (!isSealStillTrue) rmSync(layout.sealOf(did), { force: true })
    await save(folder, path, textOf(proof))
    await save(folder, layout.sealOf(did), sealOf(proof))
  }

  remove(did: string): void {
    const layout = this.#layout
    const earlier = earlierDocuments(layout, did).paths.reverse()
    for (const path of [layout.sealOf(did), ...earlier, layout.identityOf(did)]) rmSync(path, { force: true })
  }

  async #latest(file: SavedVersion, held: Proof | undefined): Promise<Proof> {
    const unsaved = this.#unsaved.get(file.did)
    this.#unsaved.delete(file.did)
    if (unsaved && (await standingOf(file, unsaved)) === 'last') return unsaved
    const isCurrent =
      held?.log &&
      textOf(held).length > SHORT_LOG &&
      (await standingOf(file, held)) === 'last' &&
      (await this.#directory.endsWith(held.log))
    return isCurrent ? held : this.#directory.proofOf(file.did, held?.log)
  }

  #held(did: string): Promise<Proof | FormatError | undefined> {
    return readProof(this.#layout, did).catch((error: unknown) => {
      if (error instanceof FormatError) return error
      throw error
    })
  }
}

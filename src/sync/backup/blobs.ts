// Brings one account's folder of blobs up to date.
import { statSync } from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { PROGRESS, type Slot } from '../../runtime/concurrency/scheduler.ts'
import { systemClock } from '../../runtime/clock.ts'
import { GatewayError, hasCode, isAccountError } from '../../runtime/errors.ts'
import { makeDirectory } from '../../runtime/files/durable.ts'
import { stampOf } from '../../runtime/files/saved-repo.ts'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { originOf, type Session } from '../../net/identity/session.ts'
import type { OpenRun } from '../folder/attachments.ts'
import { endsTheRun } from '../folder/parts.ts'
import { describeBlob, isCheckable, sizeIfSound, UNCHECKABLE } from '../../store/backup/blob.ts'
import { type Downloads, WIDTH } from './download.ts'
import type { BackupFigures, BlobProgress } from './figures.ts'
import type { Layout } from '../../store/backup/layout.ts'
import type { Links, Wanted } from './links.ts'
import { type Loss, readLosses, saveLosses } from '../../store/backup/lost.ts'

/** How many blobs of one account a run names in its warnings, and in its error. */
const NAMED = { warnings: 50, faults: 5 }
/** Files that are there cost no wait, so after this many the timers, the signals and the other accounts get a turn. */
const STRETCH = 32

export interface Parts {
  run: OpenRun
  layout: Layout
  links: Links
  downloads: Downloads
  figures: BackupFigures
  progress: BlobProgress
}

type Download = (blob: Wanted, path: string) => Promise<number | undefined>

/** One pass over the blobs that an account's versions link to. */
export class BlobPass {
  received = 0
  readonly #parts: Parts
  readonly #session: Session
  readonly #did: string
  readonly #losses: Map<string, Loss>
  /** Those of the losses that no link has led to so far. */
  readonly #unmet: Set<string>
  readonly #faults: string[] = []
  #failed = 0
  #warnings = 0
  /** A fault that every other blob of the account would meet too. */
  #stop: { error: unknown } | undefined

  constructor(parts: Parts, session: Session) {
    this.#parts = parts
    this.#session = session
    this.#did = session.identity.did
    this.#losses = readLosses(parts.layout.lostOf(this.#did))
    this.#unmet = new Set(this.#losses.keys())
  }

  /** Throws at the end if any blob has failed. One that the PDS has lost is no failure. */
  async run(slot: Slot): Promise<void> {
    const { run, layout, links, downloads, progress } = this.#parts
    const did = this.#did
    await makeDirectory(layout.blobsOf(did))
    let counted = 0
    for (const blob of links.wanted(did)) {
      if (++counted % STRETCH === 0) await setImmediate()
      run.signal.throwIfAborted()
      if (!this.#isDue(blob)) continue
      progress.due++
      progress.dueBytes += blob.size ?? 0
    }
    const onBytes = (count: number): void => {
      if ((this.received % PROGRESS) + count >= PROGRESS) slot.wait()
      this.received += count
      progress.received += count
    }
    const blobs = links.wanted(did)
    await downloads.from(originOf(this.#session.identity), onBytes, async (download) => {
      const lane = async (): Promise<void> => {
        for (let next, taken = 1; !this.#stop && !(next = blobs.next()).done; taken++) {
          await this.#take(next.value, (blob, path) => {
            slot.wait()
            return download(blob, path)
          })
          if (taken % STRETCH === 0) await setImmediate()
        }
      }
      await Promise.all(
        Array.from({ length: WIDTH }, () => lane().catch((error: unknown) => (this.#stop ??= { error }))),
      )
    })
    await slot.work()
    run.signal.throwIfAborted()
    if (endsTheRun(this.#stop?.error)) throw this.#stop?.error
    if (!this.#stop) for (const cid of this.#unmet) this.#losses.delete(cid)
    await saveLosses(run.folder, layout.lostOf(did), this.#losses)
    if (this.#warnings > NAMED.warnings) {
      const more = (this.#warnings - NAMED.warnings).toLocaleString('en')
      run.results.warn(
        `${did} has ${more} more such blobs. ${quote(layout.lostOf(did))} lists those that its PDS has lost`,
      )
    }
    if (this.#stop) throw this.#stop.error
    if (this.#failed === 0) return
    const more = this.#failed - this.#faults.length
    throw new GatewayError(
      'UpstreamFailure',
      `${this.#faults.join('; ')}${more > 0 ? `; and ${more.toLocaleString('en')} more blobs` : ''}`,
    )
  }

  /** A PDS deletes a blob with its last record, so a lost one that only kept versions link to is not asked for again. */
  #isGivenUp({ cid, isLive }: Wanted): boolean {
    return !isLive && this.#losses.has(cid)
  }

  #isDue(blob: Wanted): boolean {
    return isCheckable(blob.cid) && !this.#isGivenUp(blob) && !this.#stampOf(blob)
  }

  #stampOf({ cid }: Wanted): string | undefined {
    return stampOf(this.#parts.layout.blobOf(this.#did, cid))
  }

  async #take(blob: Wanted, download: Download): Promise<void> {
    const { run, figures, progress } = this.#parts
    run.signal.throwIfAborted()
    this.#unmet.delete(blob.cid)
    if (!isCheckable(blob.cid)) {
      figures.blobs.lost++
      return blob.isLive ? this.#warn(blob, UNCHECKABLE) : undefined
    }
    const isDue = this.#isDue(blob)
    try {
      await this.#update(blob, download)
    } catch (error) {
      run.signal.throwIfAborted()
      figures.blobs.failed++
      if (endsTheRun(error) || isAccountError(error) || hasCode(error, 'RateLimitExceeded')) throw error
      if (++this.#failed <= NAMED.faults)
        this.#faults.push(`${this.#describe(blob)} is not saved: ${messageOf(error)}`)
    } finally {
      progress.done += Number(isDue)
    }
  }

  /** Reads a file only if it has changed since it was last found sound. */
  async #update(blob: Wanted, download: Download): Promise<void> {
    const { run, layout, links, figures } = this.#parts
    const { cid } = blob
    const path = layout.blobOf(this.#did, cid)
    const stamp = this.#stampOf(blob)
    if (stamp !== undefined) {
      const size = stamp === blob.stamp ? statSync(path).size : await sizeIfSound(path, cid, run.signal)
      if (size !== undefined) return this.#hold(blob, stamp, size)
    } else if (this.#isGivenUp(blob)) return void figures.blobs.lost++

    const size = await download(blob, path)
    if (size !== undefined) {
      if (stamp !== undefined) this.#warn(blob, 'was damaged on the disk, and has been fetched again')
      figures.blobs.fetched++
      return this.#hold(blob, this.#stampOf(blob), size)
    }
    if (blob.stamp !== null) links.stamp(this.#did, cid, null)
    if (stamp !== undefined) {
      throw new Error(
        `its file is damaged, and the PDS no longer has it. Put a good copy at ${quote(path)}, or delete that file to accept the loss`,
      )
    }
    const since = this.#losses.get(cid)?.since ?? new Date(systemClock.wall()).toISOString()
    this.#losses.set(cid, { record: `at://${this.#did}/${blob.key}`, since })
    // A warning would leave a nightly run silent while another copy of the folder may still have the file.
    if (blob.stamp !== null) {
      throw new Error(
        `its file has gone from the backup, and the PDS no longer has it. If you have a copy, put it at ${quote(path)}. From now on it counts as lost`,
      )
    }
    figures.blobs.lost++
    this.#warn(
      blob,
      blob.isLive
        ? 'is not saved, as its PDS says that it does not have it. It is asked for again next time'
        : 'is not saved: only a kept version links to it, and its PDS no longer has it',
    )
  }

  #hold(blob: Wanted, stamp: string | undefined, size: number): void {
    const { links, figures } = this.#parts
    if (stamp !== blob.stamp) links.stamp(this.#did, blob.cid, stamp ?? null)
    this.#losses.delete(blob.cid)
    figures.blobs.held++
    figures.blobs.bytes += size
  }

  #describe({ cid, key, records }: Wanted): string {
    const others = records > 1 ? ` (and of ${(records - 1).toLocaleString('en')} more)` : ''
    return describeBlob(this.#did, cid, key) + others
  }

  #warn(blob: Wanted, what: string): void {
    if (++this.#warnings <= NAMED.warnings) this.#parts.run.results.warn(`${this.#describe(blob)} ${what}`)
  }
}

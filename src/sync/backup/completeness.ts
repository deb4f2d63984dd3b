// Sums up the verdicts on a folder in one line, which says whether it is whole and as of when.
import { setImmediate } from 'node:timers/promises'
import { count, formatSize, isoTime } from '../../format/bytes/text.ts'
import { completenessLine } from './completeness-line.ts'
import type { Checking, FileVerdict } from './verdict.ts'
import { verdictsOn } from './verify-folder.ts'

/** How many faults `checkOffline` gives. */
const MAX_FAULTS = 20

export class Completeness {
  readonly #counts = {
    accounts: 0,
    unsaved: 0,
    failed: 0,
    records: 0,
    versions: 0,
    unsigned: 0,
    blobs: 0,
    bytes: 0,
    lost: 0,
  }
  /** The oldest copy sets the date, as anything later may be missing. An account that has gone has nothing later. */
  readonly #oldest = { active: Infinity, gone: Infinity }
  #isBackup = false
  #lastDid: string | undefined

  readonly onAccount: NonNullable<Checking['onAccount']> = ({ hasGone, savedAt }) => {
    const kind = hasGone ? 'gone' : 'active'
    if (savedAt === undefined) this.#counts.unsaved += Number(!hasGone)
    else this.#oldest[kind] = Math.min(this.#oldest[kind], savedAt)
  }

  add(verdict: FileVerdict): void {
    const counts = this.#counts
    this.#isBackup ||= verdict.kind === 'identity'
    if (!verdict.ok) counts.failed++
    else if (verdict.kind === 'blobs') {
      counts.blobs += verdict.blobs
      counts.bytes += verdict.bytes
      counts.lost += verdict.lost
    } else if (verdict.kind === 'repo') {
      counts.unsigned += Number(verdict.verified.signedBy === undefined)
      if (verdict.did === this.#lastDid) counts.versions += Number(verdict.collections.length === 0)
      else {
        counts.accounts++
        counts.records += verdict.verified.records
      }
      this.#lastDid = verdict.did
    }
  }

  get isComplete(): boolean {
    const { accounts, failed, unsaved, lost } = this.#counts
    return accounts > 0 && failed + unsaved + lost === 0
  }

  get savedAt(): number | undefined {
    return [this.#oldest.active, this.#oldest.gone].find(Number.isFinite)
  }

  get line(): string {
    const { accounts, unsaved, failed, records, versions, unsigned, blobs, bytes, lost } = this.#counts
    const lacks = [
      failed > 0 && `${count(failed, 'file')} failed`,
      unsaved > 0 && `${count(unsaved, 'account')} never saved`,
      lost > 0 && `${count(lost, 'blob')} that the PDS could not give`,
      accounts + failed + unsaved === 0 && 'nothing has been saved',
    ]
    const holds = [
      count(accounts, 'account'),
      count(records, 'record'),
      this.#isBackup && (blobs > 0 || failed === 0) && `${count(blobs, 'blob')} (${formatSize(bytes)})`,
      this.#isBackup && versions > 0 && count(versions, 'earlier version'),
      unsigned > 0 && 'signatures not checked',
    ]
    return completenessLine(lacks, holds, this.savedAt)
  }
}

/** What `verify --offline` would say, for a program that has other work to do meanwhile. */
export async function checkOffline(
  root: string,
  options: Pick<Checking, 'maxRepoSize' | 'maxRecordSize' | 'signal'>,
): Promise<{ isComplete: boolean; line: string; savedAt: string | null; faults: string[] }> {
  const [completeness, faults] = [new Completeness(), [] as string[]]
  const note = (fault: string): void => void (faults.length < MAX_FAULTS && faults.push(fault))
  for await (const verdict of verdictsOn(root, {
    ...options,
    warn: note,
    onAccount: completeness.onAccount,
  })) {
    completeness.add(verdict)
    if (!verdict.ok) note(`${verdict.file}: ${verdict.error.message}`)
    // A small file is read with no turn of the event loop.
    await setImmediate()
  }
  const { isComplete, line, savedAt } = completeness
  return { isComplete, line, savedAt: isoTime(savedAt), faults }
}

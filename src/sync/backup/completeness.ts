// Sums up the verdicts on a folder in one line, which says whether it is whole and as of when.
import { setImmediate } from 'node:timers/promises'
import { count, formatSize, isoTime } from '../../format/bytes/text.ts'
import { PENDING } from '../../store/folder/names.ts'
import { completenessLine } from './completeness-line.ts'
import type { CheckedAccount, Checking, FileVerdict } from './verdict.ts'
import { verdictsOn } from './verify-folder.ts'

/** How many faults `checkOffline` gives. */
const MAX_FAULTS = 20

export class Completeness {
  readonly #counts = {
    accounts: 0,
    unsaved: 0,
    pending: 0,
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
  #hasSlices = false
  /** The current files of the account in hand, and whether one of them has passed. */
  #account = { files: [] as string[], isCounted: false }

  readonly onAccount = ({ hasGone, files, savedAt = Infinity }: CheckedAccount): void => {
    const kind = hasGone ? 'gone' : 'active'
    this.#account = { files, isCounted: false }
    this.#counts.unsaved += Number(files.length === 0 && !hasGone)
    this.#oldest[kind] = Math.min(this.#oldest[kind], savedAt)
  }

  readonly onPending = (): void => void this.#counts.pending++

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
      this.#hasSlices ||= verdict.collections.length > 0
      if (!this.#account.files.includes(verdict.file)) return void counts.versions++
      counts.accounts += Number(!this.#account.isCounted)
      counts.records += verdict.verified.records
      this.#account.isCounted = true
    }
  }

  get isComplete(): boolean {
    const { accounts, failed, unsaved, pending, lost } = this.#counts
    return accounts > 0 && failed + unsaved + pending + lost === 0
  }

  get isSigned(): boolean {
    return this.#counts.unsigned === 0
  }

  get savedAt(): number | undefined {
    return [this.#oldest.active, this.#oldest.gone].find(Number.isFinite)
  }

  get line(): string {
    const { accounts, unsaved, pending, failed, records, versions, unsigned, blobs, bytes, lost } =
      this.#counts
    const lacks = [
      failed > 0 && `${count(failed, 'file')} failed`,
      unsaved > 0 && `${count(unsaved, 'account')} never saved`,
      pending > 0 && `${count(pending, 'account')} in ${PENDING}`,
      lost > 0 && `${count(lost, 'blob')} that the PDS could not give`,
      accounts + failed + unsaved === 0 && 'nothing has been saved',
    ]
    const holds = [
      count(accounts, 'account'),
      count(records, 'record') + (this.#hasSlices ? ' in slices' : ''),
      this.#isBackup && (blobs > 0 || failed === 0) && `${count(blobs, 'blob')} (${formatSize(bytes)})`,
      this.#isBackup && versions > 0 && count(versions, 'earlier version'),
      unsigned > 0 && 'signatures not checked',
    ]
    return completenessLine(lacks, holds, this.savedAt)
  }
}

/** What `verify --offline` would say, with each signature checked that can be, for a program that has other work to do meanwhile. */
export async function checkOffline(
  root: string,
  options: Pick<Checking, 'maxRepoSize' | 'maxRecordSize' | 'signal'>,
): Promise<{
  isComplete: boolean
  isSigned: boolean
  line: string
  savedAt: string | null
  faults: string[]
}> {
  const [completeness, faults] = [new Completeness(), [] as string[]]
  const note = (fault: string): void => void (faults.length < MAX_FAULTS && faults.push(fault))
  for await (const verdict of verdictsOn(root, {
    ...options,
    usesNotedKeys: true,
    warn: note,
    onAccount: completeness.onAccount,
    onPending: completeness.onPending,
  })) {
    completeness.add(verdict)
    if (!verdict.ok) note(`${verdict.file}: ${verdict.error.message}`)
    // A small file is read with no turn of the event loop.
    await setImmediate()
  }
  const { isComplete, isSigned, line, savedAt } = completeness
  return { isComplete, isSigned, line, savedAt: isoTime(savedAt), faults }
}

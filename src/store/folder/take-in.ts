// The files are the truth: this brings the ledger into line with what is in the folder.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { isInactiveStatus } from '../../format/account/status.ts'
import { guessCollections } from './guess.ts'
import { foundAccount, type Ledger, newFile } from './ledger.ts'
import { namesIn, NEXT, parseName, type Paths } from './names.ts'
import type { Told } from './told.ts'

/** In format 1, a file in the work folder with the status of an inactive account, or empty if no one has been told. */
const INACTIVE = '.inactive'
/** How many of a selection's files are read to guess its collections. */
const SAMPLES = 30

/** What a run has left in the work folder. */
export interface Leftovers {
  /** Versions that wait to take a file's place. */
  waiting: { did: string; ending: string }[]
  /** The paths of format 1's marks, which are now in the ledger. */
  marks: string[]
  /** A selection's files have been deleted, and some of them were later than those that are left. */
  lostLater: boolean
}

/** Gives a row to each file that has none. With `everyFile` false, only the work folder is looked at. */
export async function takeIn(
  { paths, ledger, told }: { paths: Paths; ledger: Ledger; told: Told },
  everyFile: boolean,
): Promise<Leftovers> {
  // Of the files that were there before the database, the consumer is taken to have had the records.
  const isNewToConsumer = ledger.has('takenIn')
  const samples = new Map<string, string[]>()
  const admit = (did: string, ending: string, path: string): void => {
    const some = samples.get(ending) ?? []
    if (some.length < SAMPLES) samples.set(ending, [...some, path])
    const [account, row] = [ledger.account(did), ledger.file(did, ending)]
    if (row && account?.status !== 'pending') return
    if (!account || account.status === 'pending')
      ledger.putAccount({ ...(account ?? foundAccount(did)), status: 'active' })
    if (row?.cid) return
    if (!ledger.selections().some((selection) => selection.ending === ending))
      ledger.putSelection({ ending, collections: undefined, empty: undefined })
    if (isNewToConsumer && !ledger.has('fed')) ledger.set('unlisted', true)
    ledger.putFile({ ...newFile(did, ending), restate: isNewToConsumer && ledger.has('fed') ? 1 : 0 })
  }

  for await (const name of everyFile ? namesIn(paths.root) : []) {
    const path = join(paths.root, name)
    const file = await parseName(name, path)
    if (file) admit(file.did, file.ending, path)
  }

  const leftovers: Leftovers = { waiting: [], marks: [], lostLater: false }
  for await (const name of namesIn(paths.work)) {
    const suffix = [NEXT, INACTIVE].find((each) => name.endsWith(each))
    if (!suffix) continue
    const [path, fileName] = [join(paths.work, name), name.slice(0, -suffix.length)]
    const file = await parseName(fileName, suffix === NEXT ? path : join(paths.root, fileName))
    if (!file) continue
    const { did, ending } = file
    admit(did, ending, suffix === NEXT ? path : join(paths.root, fileName))
    if (suffix === NEXT) {
      leftovers.waiting.push(file)
      continue
    }
    const mark = readFileSync(path, 'utf8') || null
    const status = mark !== null && isInactiveStatus(mark) ? mark : 'deactivated'
    ledger.putAccount({ ...(ledger.account(did) ?? foundAccount(did)), status })
    told.set(did, { status: mark })
    for (const row of ledger.files(did)) ledger.putFile({ ...row, restate: 1 })
    leftovers.marks.push(path)
  }

  for (const { ending, collections, empty } of ledger.selections()) {
    const some = samples.get(ending)
    // Deleting all of its files is the way to end one of several selections.
    const isEnded = !some && everyFile && samples.size > 0 && !ledger.isUnbegun(ending)
    if (isEnded && ledger.forgetSelection(ending)) leftovers.lostLater = true
    if (some && !collections)
      ledger.putSelection({ ending, collections: await guessCollections(ending, some), empty })
  }
  return leftovers
}

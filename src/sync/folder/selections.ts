// Which of the folder's sets of files a run brings up to date.
import type { Contents } from '../../runtime/files/saved-repo.ts'
import type { Folder } from '../../store/folder/folder.ts'
import type { SelectionRow } from '../../store/folder/ledger.ts'
import { endingOf, WHOLE_ENDING } from '../../store/folder/names.ts'
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError } from '../../format/errors.ts'
import { noRecordsIn } from '../../format/repo/near-names.ts'

export interface Chosen {
  ending: string
  collections: string[]
}

const MAX_OTHERS = 1000

function describe({ ending, collections }: Pick<SelectionRow, 'ending' | 'collections'>): string {
  if (!collections) return `slices that end in ${quote(ending)}`
  return collections.length === 0 ? 'whole repos' : `slices of ${collections.join(' and ')}`
}

export class Selections {
  /** The one that new accounts join comes last. */
  readonly chosen: Chosen[]
  readonly #folder: Folder
  readonly #rows: Map<string, SelectionRow>
  readonly #others = new Set<string>()

  /** `named` are the collections that the run was given. Only a run that fetches `named accounts` may begin a selection. */
  constructor(
    folder: Folder,
    named: string[],
    fetches: 'named accounts' | 'held accounts' | 'nothing',
    warn: (message: string) => void,
  ) {
    const rows = folder.ledger.selections()
    this.#folder = folder
    this.#rows = new Map(rows.map((row) => [row.ending, row]))
    const held = `${quote(folder.paths.root)} holds ${rows.map(describe).join(', and ')}`
    const remembered = rows.flatMap(({ ending, collections }) =>
      collections ? [{ ending, collections }] : [],
    )
    if (fetches === 'nothing') {
      this.chosen = remembered
      return
    }
    if (named.length === 0 && rows.length > 0 && !this.#rows.has(WHOLE_ENDING)) {
      if (remembered.length < rows.length)
        throw new ArgumentError(
          `${held}: give the same --collection flags that made them, and it will remember`,
        )
      this.chosen = remembered
      return
    }
    const only = { ending: endingOf(named), collections: named }
    this.chosen = [only]
    const known = this.#rows.get(only.ending)
    if (known && !known.collections) this.#put({ ...known, ...only })
    if (known || rows.length === 0) return
    if (fetches === 'held accounts') {
      throw new ArgumentError(
        `${held}, and no ${describe(only)}: give the same --collection flags that made them, or none, or name the accounts`,
      )
    }
    warn(`${held}, so a second set of files has begun for ${describe(only)}`)
  }

  /** The chosen ones that the account is in. If it is in none, it joins the last. */
  of(did: string): Chosen[] {
    const joined = this.joinedBy(did)
    return joined.length > 0 ? joined : this.chosen.slice(-1)
  }

  joinedBy(did: string): Chosen[] {
    return this.chosen.filter(({ ending }) => this.#folder.ledger.file(did, ending))
  }

  collectionsOf(ending: string): string[] | undefined {
    return this.#rows.get(ending)?.collections
  }

  /** A selection is remembered from its first account on. */
  remember(selection: Chosen): void {
    if (!this.#rows.has(selection.ending)) this.#put({ ...selection, empty: undefined })
  }

  /** Takes note of which collections a file has records in. */
  saw(selection: Chosen, { empty, others }: Contents): void {
    for (const name of others) if (this.#others.size < MAX_OTHERS) this.#others.add(name)
    const before = this.#rows.get(selection.ending)?.empty
    const left = before?.filter((name) => empty.includes(name)) ?? empty
    if (left.length !== before?.length) this.#put({ ...selection, empty: left })
  }

  /** A warning for each collection in which no account has ever had a record. */
  get warnings(): string[] {
    const empty = this.chosen.flatMap(({ ending }) => this.#rows.get(ending)?.empty ?? [])
    return [...new Set(empty)].map((name) => noRecordsIn(name, this.#others))
  }

  #put(row: SelectionRow): void {
    this.#rows.set(row.ending, row)
    this.#folder.ledger.putSelection(row)
  }
}

// Chooses the column that holds a list's accounts, or refuses to guess. A field of JSON objects is a column too.
import { isDid } from '../../format/account/parse.ts'
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError } from '../../format/errors.ts'
import { accountIn, isSite, type Listed, listedIn } from './cells.ts'
import { meaningOf, nameOneParty } from './headings.ts'

export interface Column {
  /** From 0. */
  index: number
  /** Empty if it has none. */
  name: string
  /** One for each row of the sample. */
  cells: string[]
}

/** The column to read, then any others of the same accounts, which stand in where its cell is empty. */
export type Choice = Column[]

interface Candidate extends Column {
  accounts: (string | undefined)[]
  holds: 'dids' | 'handles' | 'both'
  /** Its accounts are taken from links to records. */
  isIndirect: boolean
  rank: number
}

/** How likely a column is to be the one that is meant. Only those of the highest rank are considered. */
const RANK = { none: 0, otherThings: 1, strays: 2, sites: 3, namedOnly: 4, domains: 5, accounts: 6 }
const UNMISTAKABLE = /^(did:|at:|@)|\/profile\/|\.bsky\.social\b/i
const RECORD_LINK = /^at:\/\/[^/]+\/.|\/post\//i
const MOST_NAMED = 12

function rankOf({ name, cells }: Column, found: string[]): number {
  const meaning = meaningOf(name)
  if (found.length === 0) return meaning === 'account' ? RANK.namedOnly : RANK.none
  const isUnmistakable = found.some((cell) => UNMISTAKABLE.test(cell))
  if (meaning === 'other') return isUnmistakable ? RANK.strays : RANK.otherThings
  const isMostly = (some: string[], all: string[]): boolean => 2 * some.length >= all.length
  const isFull = isMostly(found, cells.filter(Boolean))
  if (meaning === 'account') return isFull ? RANK.accounts : RANK.domains
  if (!isFull) return isUnmistakable || meaning !== 'prose' ? RANK.strays : RANK.otherThings
  if (isMostly(found.filter(isSite), found)) return RANK.sites
  if (meaning === 'prose') return found.some(isDid) ? RANK.accounts : RANK.domains
  const mayBeNames = cells.some((cell) => /^\p{Lu}/u.test(cell))
  const isPlain = (name === '' && !mayBeNames) || meaning === 'relation' || isUnmistakable
  return isPlain ? RANK.accounts : RANK.domains
}

function candidateOf(column: Column): Candidate {
  const accounts = column.cells.map((cell) => accountIn(cell))
  const found = column.cells.filter((_, row) => accounts[row])
  const dids = accounts.filter((account) => account && isDid(account)).length
  return {
    ...column,
    accounts,
    holds: dids === 0 ? 'handles' : dids === found.length ? 'dids' : 'both',
    isIndirect: found.some((cell) => RECORD_LINK.test(cell)),
    rank: rankOf(column, found),
  }
}

/** Equal in each row, or a DID and a handle that go together throughout, under names that allow it. */
function holdSameAccounts(first: Candidate, second: Candidate): boolean {
  const pairs = first.accounts
    .map((account, row) => [account, second.accounts[row]])
    .filter(([a, b]) => a && b && a !== 'handle.invalid' && b !== 'handle.invalid')
  if (pairs.length > 0 && pairs.every(([a, b]) => a === b)) return true
  const comparable = pairs.filter(([a = '', b = '']) => isDid(a) === isDid(b))
  if (first.holds === second.holds || comparable.some(([a, b]) => a !== b)) return false
  if (!nameOneParty(first.name, second.name)) return false
  // Names that both say "account" are believed, as a long export may show a handle before and after a change.
  if ([first, second].every(({ name }) => meaningOf(name) === 'account')) return true
  const distinct = (values: unknown[]): number => new Set(values).size
  return [0, 1].every((side) => distinct(pairs.map((pair) => pair[side])) === distinct(pairs.map(String)))
}

/** A DID needs no look-up, and outlasts a change of handle. */
function preference({ holds, isIndirect }: Candidate): number {
  return Number(holds === 'dids') - 2 * Number(isIndirect)
}

function labelOf({ index, name }: Column): string {
  return name ? `the column ${quote(name, 60)}` : `column ${index + 1}`
}

function namesOf(columns: Column[]): string {
  const names = columns.slice(0, MOST_NAMED).map(({ index, name, cells }) => {
    return name
      ? `${quote(name, 60)} (${index + 1})`
      : `${index + 1} (with ${quote(cells.find(Boolean) ?? '', 60)})`
  })
  return names.join(', ') + (columns.length > MOST_NAMED ? ` and ${columns.length - MOST_NAMED} more` : '')
}

export function isNamed(name: string, wanted: string): boolean {
  const plain = (text: string): string => text.normalize().trim().replace(/\s+/g, ' ').toLowerCase()
  return name !== '' && plain(name) === plain(wanted)
}

/** The column that `--column` asks for. */
export function findColumn(columns: Column[], wanted: string): Column {
  const exact = columns.filter(({ name }) => name !== '' && name === wanted)
  const named = exact.length > 0 ? exact : columns.filter(({ name }) => isNamed(name, wanted))
  const numbered = columns.find(({ index }) => String(index + 1) === wanted.trim())
  if (numbered) return numbered
  if (named.length === 1) return named[0]
  throw new ArgumentError(
    named.length > 1
      ? `several columns have that name, so give --column a number: ${namesOf(named)}`
      : `there is no column ${quote(wanted, 60)} for --column. The columns are ${namesOf(columns)}`,
  )
}

export function chooseColumn(columns: Column[]): Choice {
  const all = columns.map(candidateOf)
  const top = all.reduce((most, { rank }) => Math.max(most, rank), RANK.none)
  if (top <= RANK.otherThings) {
    throw new ArgumentError(`no column seems to hold accounts. Choose one with --column: ${namesOf(columns)}`)
  }
  const best = all.filter(({ rank }) => rank === top).sort((a, b) => preference(b) - preference(a))
  if (top === RANK.namedOnly) return [best[0]]
  if (best.every((first, at) => best.slice(at + 1).every((second) => holdSameAccounts(first, second))))
    return best
  best.sort((a, b) => a.index - b.index)
  const orElse = best.some(({ name }) => name)
    ? ''
    : '. To read them all, put each account on a line of its own'
  throw new ArgumentError(
    `more than one column could hold the accounts. Choose one with --column: ${namesOf(best)}${orElse}`,
  )
}

export function noteOn([column, ...others]: Choice): Listed {
  const standIn = others.find(({ cells }) => cells.some((cell, row) => cell && !column.cells[row]))
  return {
    note: `reading ${labelOf(column)}${standIn ? `, or ${labelOf(standIn)} where that is empty` : ''}`,
  }
}

export function listedInRow(
  choice: Choice,
  cellOf: (column: Column) => string | undefined,
  line: number,
): Listed {
  const cell = choice.map(cellOf).find(Boolean)
  return cell ? listedIn(cell, line) : { line, fault: `there is nothing in ${labelOf(choice[0])}` }
}

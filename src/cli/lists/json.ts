// Reads a list in JSON or JSON lines. Each field is a column, named by its path, such as `follows.did`.
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError } from '../../format/errors.ts'
import { accountIn, type Listed, listedIn } from './cells.ts'
import {
  type Choice,
  chooseColumn,
  type Column,
  findColumn,
  isNamed,
  listedInRow,
  noteOn,
} from './columns.ts'
import { meaningOf } from './headings.ts'
import { type Fault, type Item, itemsOf } from './json-items.ts'
import type { Line } from './lines.ts'
import { rejoined, sampleOf } from './sample.ts'

/** The arrays in which the API's answers hold their results. */
const RESULTS =
  /(^|\.)(repos|follows|followers|actors|profiles|items|likes|repostedBy|blocks|mutes|suggestions|records|feed|posts|accounts)$/
const MAX_COLUMNS = 500

interface Field extends Column {
  list: string
}

export function opensJson(text: string): boolean {
  return /^\s*[[{]\s*(["'[\]{}]|\/\/|$)/.test(text)
}

function fieldsOf(sample: Item[]): Field[] {
  const lists = new Map(
    sample.flatMap(({ list, fields }) => [...(fields?.keys() ?? [])].map((name) => [name, list] as const)),
  )
  return [...lists].slice(0, MAX_COLUMNS).map(([name, list], index) => ({
    index,
    name,
    list,
    cells: sample.map(({ fields }) => fields?.get(name) ?? ''),
  }))
}

/** `did` will do for `follows.did`. */
function fieldAskedFor(fields: Field[], wanted: string): Column {
  const ending = fields.filter(({ name, list }) => list && isNamed(name.slice(list.length + 1), wanted))
  return ending.length === 1 && !fields.some(({ name }) => name === wanted)
    ? ending[0]
    : findColumn(fields, wanted)
}

/** Undefined if the list is empty. */
function choiceIn(sample: Item[], fields: Field[]): Choice | undefined {
  const error = sample.find(({ list }) => list === '')?.fields?.get('error')
  if (error && sample.length === 1 && !fields.some(({ cells }) => accountIn(cells[0]))) {
    throw new ArgumentError(`this is a server's error, ${quote(error, 100)}, not a list of accounts`)
  }
  // What stands around the results, such as whose follows they are, is not of the list.
  const isPage =
    sample.some(({ list }) => RESULTS.test(list)) && !fields.some(({ name }) => /^(did|handle)$/.test(name))
  const possible = fields.filter(
    ({ list, name, cells }) => (!isPage || list !== '') && name !== 'cursor' && cells.some(Boolean),
  )
  if (possible.length === 0 || (isPage && possible.every(({ list }) => meaningOf(list) === 'other')))
    return undefined
  return possible.length === 1 && possible[0].name === possible[0].list ? possible : chooseColumn(possible)
}

function lengthOf(item: Item | Fault): number {
  return 'fault' in item ? item.fault.length : [...(item.fields ?? [])].join().length
}

export async function* readJson(
  lines: AsyncIterable<Line>,
  wanted: string | undefined,
): AsyncGenerator<Listed, void> {
  const items = itemsOf(lines)
  const first = await sampleOf(items, lengthOf)
  const sample = first.filter((item) => 'list' in item)
  const fields = fieldsOf(sample)
  const choice =
    wanted !== undefined && fields.length > 0 ? [fieldAskedFor(fields, wanted)] : choiceIn(sample, fields)
  const lists = new Set(choice?.map(({ index }) => fields[index].list))
  if (choice?.[0].name) yield noteOn(choice)

  const weighed = new Set(fields.map(({ list }) => list))
  for await (const item of rejoined(first, items)) {
    if ('fault' in item) yield item
    else if (!item.fields) continue
    else if (choice && lists.has(item.list)) {
      const { fields, list, line } = item
      const bare = fields.get(list)
      yield bare ? listedIn(bare, line) : listedInRow(choice, ({ name }) => fields.get(name), line)
    } else if (wanted === undefined && !weighed.has(item.list) && holdsFurtherAccounts(item, lists)) {
      if (weighed.size < 2 * MAX_COLUMNS) weighed.add(item.list)
      yield {
        line: item.line,
        fault: `the accounts in ${quote(item.list, 60)} are not read, as they begin too late to be offered as a column`,
      }
    }
  }
}

/** Whether the item is of a second list of accounts, and neither a page around the first nor a detail within it. */
function holdsFurtherAccounts({ list, fields }: Item, lists: Set<string>): boolean {
  const isRelated = list === '' || [...lists].some((chosen) => chosen === '' || list.startsWith(`${chosen}.`))
  if (isRelated || meaningOf(list) === 'other') return false
  return [...(fields?.values() ?? [])].some((value) => accountIn(value))
}

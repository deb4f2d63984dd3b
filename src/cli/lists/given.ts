// The lists that a command has been given.
import { stat } from 'node:fs/promises'
import { readFileChunks } from '../../runtime/files/api.ts'
import { printable } from '../../format/bytes/text.ts'
import { ArgumentError } from '../../format/errors.ts'
import { chunksOfFile, STANDARD_STREAM } from '../io.ts'
import { InputError } from '../report.ts'
import { type Listed, readAccountList } from './read.ts'

const MAX_NAMED_FAULTS = 100

interface OpenList {
  name: string
  first: IteratorResult<Listed, void>
  rest: AsyncGenerator<Listed, void>
}

async function countLines(path: string): Promise<number | undefined> {
  if (path === STANDARD_STREAM || !(await stat(path)).isFile()) return undefined
  let lines = 0
  for await (const chunk of readFileChunks(path))
    for (let at = -1; (at = chunk.indexOf(0x0a, at + 1)) >= 0;) lines++
  return lines
}

export class GivenLists {
  /** About how many accounts they have, if that can be told. */
  size: number | undefined = 0
  readonly #namedFaults: string[] = []
  #furtherFaults = 0
  readonly #lists: OpenList[] = []

  /** Begins each, so that one that cannot be read stops the command before any account is fetched. */
  static async open(paths: string[], column: string | undefined): Promise<GivenLists> {
    const given = new GivenLists()
    for (const path of new Set(paths)) {
      const name = path === STANDARD_STREAM ? 'standard input' : printable(path)
      const rest = readAccountList(chunksOfFile(path), column)
      try {
        given.#lists.push({ name, first: await rest.next(), rest })
        const lines = await countLines(path)
        given.size = given.size === undefined || lines === undefined ? undefined : given.size + lines
      } catch (error) {
        throw error instanceof ArgumentError
          ? new ArgumentError(`${name}: ${error.message}`)
          : InputError.of(name, error, false)
      }
    }
    return given
  }

  /** The first lines that named no account, each with the reason, and then how many more there were. */
  get faults(): string[] {
    const more = this.#furtherFaults
    if (more === 0) return this.#namedFaults
    return [
      ...this.#namedFaults,
      `${more.toLocaleString('en')} more ${more === 1 ? 'line' : 'lines'} with no account`,
    ]
  }

  async *accounts(
    note: (message: string) => void,
    warn: (message: string) => void,
  ): AsyncGenerator<string, void> {
    for (const { name, first, rest } of this.#lists) {
      let isEmpty = true
      for (let next = first; !next.done; next = await rest.next()) {
        const item = next.value
        isEmpty &&= 'note' in item
        if ('account' in item) yield item.account
        else if ('note' in item) note(`${name}: ${item.note}`)
        else if (this.#namedFaults.length === MAX_NAMED_FAULTS) this.#furtherFaults++
        else this.#namedFaults.push(`line ${item.line} of ${name}: ${item.fault}`)
      }
      if (isEmpty) warn(`${name} names no accounts: the list is empty`)
    }
  }
}

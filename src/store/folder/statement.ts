// A prepared statement with named parameters. Node's own binding by name, and its rows, take longer than most queries.
import type { DatabaseSync, SQLInputValue, StatementSync } from 'node:sqlite'

export type Values = Record<string, SQLInputValue>

/** A quoted text, or a parameter. */
const TOKEN = /'[^']*'|:(\w+)/g

export class Statement {
  readonly #statement: StatementSync
  /** The name of each `?` in turn. */
  readonly #parameters: string[] = []
  #columns: string[] | undefined

  constructor(sqlite: DatabaseSync, sql: string) {
    const positional = sql.replace(TOKEN, (token, name?: string) => {
      if (name === undefined) return token
      this.#parameters.push(name)
      return '?'
    })
    this.#statement = sqlite.prepare(positional)
    this.#statement.setReturnArrays(true)
  }

  get<Row>(values: Values): Row | undefined {
    const cells = this.#statement.get(...this.#bound(values))
    return cells && this.#rowOf<Row>(cells)
  }

  all<Row>(values: Values): Row[] {
    return this.#statement.all(...this.#bound(values)).map((cells) => this.#rowOf<Row>(cells))
  }

  /** Returns the id of the row that it inserted, if any. */
  run(values: Values): number {
    return Number(this.#statement.run(...this.#bound(values)).lastInsertRowid)
  }

  #bound(values: Values): SQLInputValue[] {
    return this.#parameters.map((name) => values[name])
  }

  #rowOf<Row>(cells: object): Row {
    const columns = (this.#columns ??= this.#statement.columns().map(({ name }) => name))
    const row: Record<string, unknown> = {}
    for (let index = 0; index < columns.length; index++) row[columns[index]] = (cells as unknown[])[index]
    return row as Row
  }
}

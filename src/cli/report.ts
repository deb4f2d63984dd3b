import { codeOf, GatewayError } from '../runtime/errors.ts'
import { printable } from '../format/bytes/text.ts'
import { ArgumentError, FormatError, messageOf } from '../format/errors.ts'

const FILE_FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission to read it was denied',
}

/** One line for the user. */
export function explain(error: unknown): string {
  const message = printable(messageOf(error))
  return error instanceof GatewayError ? `${error.code}: ${message}` : message
}

/** A fault of a named input. */
export class InputError extends Error {
  /** Once the input is open, only a fault in its format is its own: any other is the output's or the network's. */
  static of(name: string, error: unknown, opened: boolean): unknown {
    if (
      error instanceof ArgumentError ||
      error instanceof InputError ||
      (opened && !(error instanceof FormatError))
    )
      return error
    return new InputError(name, FILE_FAULTS[codeOf(error) ?? ''] ?? explain(error), codeOf(error))
  }

  readonly reason: string
  readonly code: string | undefined
  readonly #input: string

  private constructor(input: string, reason: string, code: string | undefined) {
    super(`${input}: ${reason}`)
    this.#input = input
    this.reason = reason
    this.code = code
  }

  advise(advice: string): InputError {
    return new InputError(this.#input, `${this.reason}. ${advice}`, this.code)
  }
}

/** Labelled lines, indented under a heading. */
export function table(rows: [label: string, value: string][]): string {
  const width = Math.max(...rows.map(([label]) => label.length))
  return rows.map(([label, value]) => `  ${label.padEnd(width)}  ${value}\n`).join('')
}

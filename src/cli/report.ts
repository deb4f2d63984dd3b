import { codeOf, GatewayError } from '../errors.ts'
import { ArgumentError, FormatError, messageOf } from '../format/errors.ts'
import { printable } from '../format/text.ts'

const FILE_FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission to read it was denied',
}

/** One line for the user. */
export function explain(error: unknown): string {
  const message = printable(messageOf(error))
  if (error instanceof GatewayError) return `${error.code}: ${message}`
  const mayBeSlice =
    error instanceof FormatError && error.code === 'MissingBlock' && message.includes('is a slice')
  return mayBeSlice ? `${message}. To read a slice of collections, name them with --collection` : message
}

/** A fault of a named input. */
export class InputError extends Error {
  /** Once the input is open, only a fault in its format is its own: any other is the output's or the network's. */
  static of(name: string, error: unknown, opened: boolean): unknown {
    if (error instanceof ArgumentError || (opened && !(error instanceof FormatError))) return error
    return new InputError(name, FILE_FAULTS[codeOf(error) ?? ''] ?? explain(error))
  }

  readonly reason: string

  private constructor(name: string, reason: string) {
    super(`${name}: ${reason}`)
    this.reason = reason
  }
}

/** Labelled lines, indented under a heading. */
export function table(rows: [label: string, value: string][]): string {
  const width = Math.max(...rows.map(([label]) => label.length))
  return rows.map(([label, value]) => `  ${label.padEnd(width)}  ${value}\n`).join('')
}

export function count(number: number, noun: string): string {
  return `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`
}

/** Every way in which an archive can be wrong. */
export type FormatErrorCode =
  | 'NotAnArchive'
  | 'UnknownFormat'
  | 'BadCompression'
  | 'Truncated'
  | 'Malformed'
  | 'HashMismatch'
  | 'MissingBlock'
  | 'NonCanonicalTree'
  | 'RootMismatch'
  | 'InvalidCommit'
  | 'NoCommit'
  | 'InvalidSignature'
  | 'WrongAccount'
  | 'LimitExceeded'

/** The input is not a sound archive. `code` says how; the message names the key, CID or limit involved. */
export class FormatError extends Error {
  override readonly name = 'FormatError'
  readonly code: FormatErrorCode

  constructor(code: FormatErrorCode, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

/** The caller asked for something that makes no sense, such as a collection that is not an NSID. */
export class ArgumentError extends TypeError {
  override readonly name = 'ArgumentError'
}

export function truncated(where: string): FormatError {
  return new FormatError('Truncated', `the input ends ${where}: it is cut short, like a partial download`)
}

export function badCompression(compression: string, cause: unknown): FormatError {
  return new FormatError(
    'BadCompression',
    `the ${compression} stream is damaged, or cut short like a partial download: ${messageOf(cause)}`,
    { cause },
  )
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

import { GatewayError, type GatewayErrorCode } from '../errors.ts'
import type { FormatError, FormatErrorCode } from '../format/errors.ts'

const CODES: Partial<Record<FormatErrorCode, GatewayErrorCode>> = {
  InvalidSignature: 'InvalidSignature',
  LimitExceeded: 'RepoTooLarge',
  NotAnArchive: 'UpstreamFailure',
}

/** A write during an export can leave blocks out of it, and a dropped connection can look like its end. */
const PASSING: FormatErrorCode[] = ['MissingBlock', 'Truncated', 'BadCompression']

/** What a client is told about a repo that failed a check. */
export function verdictOn(error: FormatError, subject: string): GatewayError {
  return new GatewayError(CODES[error.code] ?? 'InvalidRepo', `${subject}: ${error.message}`, {
    cause: error,
    passing: PASSING.includes(error.code),
  })
}

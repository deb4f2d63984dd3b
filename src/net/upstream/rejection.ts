import { GatewayError, type GatewayErrorCode } from '../../runtime/errors.ts'
import { isUnderAnotherKey } from '../../format/account/signature.ts'
import type { FormatError, FormatErrorCode } from '../../format/errors.ts'

const CODES: Partial<Record<FormatErrorCode, GatewayErrorCode>> = {
  InvalidSignature: 'InvalidSignature',
  LimitExceeded: 'RepoTooLarge',
  NotAnArchive: 'UpstreamFailure',
}

/** A write during an export can leave blocks out of it, and a dropped connection can look like its end. */
const PASSING: FormatErrorCode[] = ['MissingBlock', 'Truncated', 'BadCompression']

const JUST_MOVED =
  'An account that has just moved to another PDS, or changed its key, is still signed by its old key: its next write mends that'

/** What a client is told about a repo that failed a check. */
export function rejectionOf(error: FormatError, subject: string): GatewayError {
  const advice = isUnderAnotherKey(error) ? `. ${JUST_MOVED}` : ''
  return new GatewayError(CODES[error.code] ?? 'InvalidRepo', `${subject}: ${error.message}${advice}`, {
    cause: error,
    passing: PASSING.includes(error.code),
  })
}

// Why something did not work. Only data that contradicts its proof is said to have failed the check.
import { FetchError } from '../browser/request.ts'
import { FormatError, type FormatErrorCode, messageOf } from '../../format/errors.ts'

/** An error in the form in which it crosses from the worker to the page. */
export class Failure extends Error {
  /** `FailedCheck`, `NotARepo`, a key of `TITLES`, or anything else for a cause that has no title. */
  readonly kind: string

  constructor(kind: string, message: string) {
    super(message)
    this.kind = kind
  }
}

const TITLES = new Map([
  ['RepoNotFound', 'No such account was found'],
  ['RepoDeactivated', 'This account has been deactivated'],
  ['RepoTakendown', 'This account has been taken down'],
  ['RepoSuspended', 'This account has been suspended'],
  ['RateLimitExceeded', 'There have been too many requests, so try again in a few minutes'],
  ['RepoTooLarge', 'The repo is larger than this gateway allows'],
  ['ForbiddenUpstream', 'The account’s server is at an address that this gateway may not contact'],
  ['UpstreamFailure', 'A server that this account depends on is not answering properly'],
  ['UpstreamTimeout', 'A server that this account depends on took too long to answer'],
  ['NotEnoughResources', 'This gateway is too busy, so try again shortly'],
  ['Unreachable', 'This gateway could not be reached'],
])

/** The gateway's own check has failed. */
const REFUSALS = new Map([
  ['InvalidSignature', 'The repo is not signed by this account’s key, so the gateway does not serve it'],
  ['InvalidRepo', 'The account’s PDS sent a damaged repo, so the gateway does not serve it'],
])

const FORMAT_KINDS: Partial<Record<FormatErrorCode, string>> = {
  NotAnArchive: 'NotARepo',
  UnknownFormat: 'NotARepo',
  LimitExceeded: 'Other',
}

export function unreadableFile(): Failure {
  return new Failure(
    'Other',
    'the file cannot be read. If it has been changed or moved since it was chosen, choose it again',
  )
}

export function failureOf(error: unknown): Failure {
  if (error instanceof Failure) return error
  const message = messageOf(error)
  if (error instanceof FormatError) return new Failure(FORMAT_KINDS[error.code] ?? 'FailedCheck', message)
  if (!(error instanceof FetchError)) return new Failure('Other', message)
  const refusal = REFUSALS.get(error.code)
  return refusal ? new Failure('FailedCheck', `${refusal}: ${message}`) : new Failure(error.code, message)
}

export function titleOf({ kind }: Failure): string | undefined {
  return TITLES.get(kind)
}

export function sentence(text: string): string {
  const capital = /^[a-z]+ /.test(text) ? text[0].toUpperCase() + text.slice(1) : text
  return /[.?]$/.test(capital) ? capital : `${capital}.`
}

export function inPlainWords(error: unknown): string {
  const failure = failureOf(error)
  const title = titleOf(failure)
  return sentence(title ? `${title} (${failure.message})` : failure.message)
}

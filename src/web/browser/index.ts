// `star-lite-gateway/browser`: verified records for web apps, in as little code as that takes.
export { FormatError, type FormatErrorCode } from '../../format/errors.ts'
export type { RepoRecord } from '../../format/repo/record.ts'
export { FetchError } from './request.ts'
export { fetchRecords, type FetchRecordsOptions, type Proof } from './records.ts'
export { type ResolvedAccount, resolveAccount, type ResolveOptions } from './resolve.ts'

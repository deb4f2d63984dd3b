// `star-lite-gateway/format`: the formats on web streams, for browsers. It has no disk to spill to.
import { createApi, type RepoApi } from './api.ts'
import { PORTABLE } from './portable.ts'

export const { verifyRepo, verifySlice, readRecords, convertRepo, diffRepos, readStarGate }: RepoApi =
  createApi(PORTABLE)

export type { ConvertOptions, ReadOptions, StarGateOptions, Verified } from './api.ts'
export type { Change } from './changes/compare.ts'
export type { RepoRecord } from './repo/record.ts'
export type { FormatName } from './repo/archive.ts'
export { FormatError, type FormatErrorCode } from './errors.ts'
export type { ByteSource } from './bytes/input.ts'
export { type Json, recordToJson } from './json.ts'

// `star-lite-gateway/format`: the formats on web streams, for browsers. It has no disk to spill to.
import { createApi, type RepoApi } from './api.ts'
import { portableDecompress } from './portable-decompress.ts'
import { Scratch } from './scratch.ts'

export const { verifyRepo, verifySlice, readRecords, convertRepo, readStarGate }: RepoApi = createApi({
  scratch: () => new Scratch(),
  decompress: portableDecompress,
})

export type { ConvertOptions, ReadOptions, RepoRecord, StarGateOptions, Verified } from './api.ts'
export type { FormatName } from './archive.ts'
export { FormatError, type FormatErrorCode } from './errors.ts'
export type { ByteSource } from './input.ts'
export { type Json, recordToJson } from './json.ts'

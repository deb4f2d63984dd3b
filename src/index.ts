// `star-lite-gateway`: the API for Node. Whatever is exported here has to keep working in every later release.
export {
  type ChangesOptions,
  type ClientOptions,
  type DownloadOptions,
  RepoClient,
  type SyncOptions,
} from './repo-client.ts'
export type { Downloaded } from './engine/client/save.ts'
export { GatewayError, type GatewayErrorCode } from './runtime/errors.ts'
export {
  type ByteSource,
  type Change,
  type ConvertOptions,
  FormatError,
  type FormatErrorCode,
  type FormatName,
  type Json,
  type ReadOptions,
  recordToJson,
  type RepoRecord,
  type StarGateOptions,
  type Verified,
} from './format/index.ts'
export {
  convertFile,
  type ConvertFileOptions,
  convertRepo,
  diffRepos,
  readRecords,
  readStarGate,
  verifyRepo,
  verifySlice,
} from './runtime/files/api.ts'
export { gateway, type GatewayOptions } from '../routes/plugin.ts'
export type { IdentityChange, SyncChange } from './sync/api.ts'
export type { SyncResult, SyncSummary } from './sync/results.ts'
export { type FolderOptions, inspectFolder, readFolder } from './store/folder/read.ts'
export type { FolderAccount } from './store/folder/view.ts'
export type { BackupOptions, BackupSummary, FileVerdict, VerifyFolderOptions } from './sync/backup/index.ts'

export {
  backUp,
  type BackupOptions,
  type BackupSummary,
  verifyFolder,
  type VerifyFolderOptions,
} from './api.ts'
export { Backup } from './backup.ts'
export { isBackup } from '../../store/backup/layout.ts'
export type { FileVerdict } from './verdict.ts'

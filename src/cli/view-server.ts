import { pino } from 'pino'
import { mountViewer } from '../../routes/mount.ts'
import type { Limits } from '../format/repo/limits.ts'
import { openViewer } from '../gateway/viewer/viewer.ts'
import { resolveConfig } from '../runtime/config/settings.ts'
import { checkOffline } from '../sync/backup/completeness.ts'
import { warn } from './advice.ts'
import { listen, type Server } from './server.ts'

/** For the repos that have been opened, in the system's temporary folder. */
const SCRATCH_SIZE = '2GiB'

export async function startViewer(
  folder: string,
  { port, maxRepoSize, maxRecordSize }: Limits & { port: number },
): Promise<Server> {
  const limits = { maxRepoSize, maxRecordSize }
  const config = resolveConfig({
    ...limits,
    port,
    host: '127.0.0.1',
    cacheSize: SCRATCH_SIZE,
    maxStaleness: 0,
    shutdownTimeout: '100ms',
    workers: 1,
  })
  const log = pino({ level: 'warn' }, process.stderr)
  const check = (signal: AbortSignal): ReturnType<typeof checkOffline> =>
    checkOffline(folder, { ...limits, signal })
  return listen(await openViewer(folder, { config, log, warn, check }), mountViewer, log)
}

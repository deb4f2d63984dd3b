import type { Backup } from '../sync/backup/backup.ts'
import type { Stated } from '../sync/backup/settings.ts'
import { completenessLine } from '../sync/backup/completeness-line.ts'
import { systemClock } from '../runtime/clock.ts'
import { LIMIT_OPTIONS, NETWORK_OPTIONS } from '../runtime/config/options.ts'
import { count, formatSize } from '../format/bytes/text.ts'
import type { Command } from './command.ts'
import { type Plan, RUN_OPTIONS, runSync } from './sync-run.ts'

function progressOf({ progress, pausedHosts }: Backup): string | undefined {
  const { done, due, received, dueBytes } = progress
  if (due === 0) return undefined
  const bytes = formatSize(received) + (dueBytes >= received ? ` of ${formatSize(dueBytes)}` : '')
  const pause = pausedHosts.length > 0 ? `, waiting for ${pausedHosts[0]}` : ''
  return `${done.toLocaleString('en')}/${count(due, 'blob')}, ${bytes}${pause}`
}

function closingOf({ figures, progress, incomplete }: Backup): string[] {
  const { complete, blobs, versions } = figures
  const fetched = `${count(blobs.fetched, 'blob')} fetched (${formatSize(progress.received)})`
  const saved = [
    complete > 0 && `the records and the identity of ${count(complete, 'account')}`,
    complete + blobs.held > 0 && `${count(blobs.held, 'blob')} (${formatSize(blobs.bytes)})`,
  ].filter(Boolean)
  const unsaved = [
    incomplete > 0 && `the latest of ${count(incomplete, 'failed or inactive account')}; `,
    blobs.failed > 0 && `${count(blobs.failed, 'blob')} that failed; `,
    blobs.lost > 0 && `${count(blobs.lost, 'lost blob')}; `,
  ].filter(Boolean)
  return [
    `${fetched}; ${count(versions.kept, 'earlier version')} kept, ${versions.expired.toLocaleString('en')} expired`,
    `Saved: ${saved.join(', and ') || 'no whole account in this run'}. Not saved: ${unsaved.join('')}preferences, private messages and the rotation key, which need a login, and star-lite asks for none.`,
  ]
}

/** It speaks of the accounts that have had their turn, as of the run's start. An inactive one has nothing later to save. */
function verdictOf(
  { figures: { complete, blobs }, incomplete, inactive }: Backup,
  faults: string[],
  startedAt: number,
  hasGateway: boolean,
): string {
  const lacks = [
    ...faults,
    incomplete > inactive && `${count(incomplete - inactive, 'account')} failed`,
    complete === 0 && inactive > 0 && `${count(inactive, 'account')} inactive`,
    blobs.failed > 0 && `${count(blobs.failed, 'blob')} failed`,
    blobs.lost > 0 && `${count(blobs.lost, 'blob')} that the PDS could not give`,
    complete + incomplete + faults.length === 0 && 'no account was named',
  ]
  const holds = [
    count(complete, 'account') + (incomplete > 0 ? ' in this run' : ''),
    `${count(blobs.held, 'blob')} (${formatSize(blobs.bytes)})`,
    complete > 0 && inactive > 0 && `nothing new of ${count(inactive, 'inactive account')}`,
    hasGateway && 'by the word of a gateway whose copies may be older',
  ]
  return completenessLine(lacks, holds, startedAt)
}

/** What makes a run at a terminal a backup. A setting that is not given stays as the folder last had it. */
export async function backupPlan(
  gateway: string | undefined,
  settings: Stated = {},
): Promise<Pick<Plan, 'extensions' | 'progress' | 'closing' | 'verdict' | 'hasFailed'>> {
  const startedAt = systemClock.wall()
  const backup = new (await import('../sync/backup/backup.ts')).Backup(settings)
  return {
    extensions: { attachments: backup.attachments },
    progress: () => progressOf(backup),
    closing: () => closingOf(backup),
    verdict: (faults) => verdictOf(backup, faults, startedAt, gateway !== undefined),
    hasFailed: () => backup.hasSavedNothing,
  }
}

export const backup: Command = {
  usage: 'backup DIR [ACCOUNT...] [--from FILE] [--keep 90d] [--gateway URL]',
  summary:
    "Save each account's records, images, videos and identity in DIR, and keep the versions that had what it deletes.\n" +
    'Blobs always come from the PDS, even with --gateway.\n' +
    'With no accounts named, those in DIR are brought up to date. "verify DIR --offline" proves it all with no network.',
  operands: [1, Infinity],
  options: [...RUN_OPTIONS, 'keep', 'maxBlobSize', ...NETWORK_OPTIONS, ...LIMIT_OPTIONS],
  examples: [
    'backup backups alice.example.com',
    'backup backups --from accounts.csv --keep 2y',
    'backup backups',
  ],
  ownsSignals: true,
  async run(invocation) {
    const { keep, maxBlobSize, list, from, concurrency, remove } = invocation.options
    const plan = await backupPlan(invocation.options.gateway, { keep, maxBlobSize })
    const onlyRemoves = remove.length > 0 && invocation.operands.length === 1 && from.length === 0 && !list
    return runSync(invocation, {
      command: 'backup',
      options: { list, concurrency, remove },
      ...plan,
      ...(onlyRemoves && { closing: undefined, verdict: undefined }),
    })
  },
}

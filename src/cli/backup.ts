import type { Backup } from '../backup/backup.ts'
import { type BackupSettings, DEFAULTS, stated } from '../backup/settings.ts'
import { formatSize } from '../format/bytes/text.ts'
import { type Command, GATEWAY_FLAG, LIMIT_SETTINGS, NETWORK_SETTINGS } from './command.ts'
import { count } from './report.ts'
import { type Plan, runSync } from './sync-run.ts'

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

/** What makes a run at a terminal a backup. A setting that is not given stays as the folder last had it. */
export async function backupPlan(
  settings: BackupSettings = {},
): Promise<Pick<Plan, 'fittings' | 'progress' | 'closing' | 'hasFailed'>> {
  const backup = new (await import('../backup/backup.ts')).Backup(settings)
  return {
    fittings: { extra: backup.extra },
    progress: () => progressOf(backup),
    closing: () => closingOf(backup),
    hasFailed: () => backup.hasSavedNothing,
  }
}

export const backup: Command = {
  usage: 'backup DIR [ACCOUNT...] [--from FILE] [--keep 90d] [--gateway URL]',
  summary:
    "Save each account's records, images, videos and identity in DIR, and keep the versions that had what it deletes.\n" +
    'With no accounts named, those in DIR are brought up to date. "verify DIR --offline" proves it all with no network.',
  operands: [1, Infinity],
  flags: {
    from: { value: 'FILE', help: 'Read accounts from a list, a CSV or JSON; - is stdin; repeatable' },
    column: { value: 'NAME', help: "The list's column of accounts, by name or by number from 1" },
    list: { value: 'URL', help: "Take the accounts from this host's listRepos" },
    keep: {
      value: 'TIME',
      help: `Keep an earlier version this long, or forever; remembered (default: ${DEFAULTS.keep})`,
    },
    gateway: {
      ...GATEWAY_FLAG,
      help: 'Fetch repos, but not blobs, through this gateway (default: STAR_LITE_GATEWAY)',
    },
    remove: { value: 'ACCOUNT', help: 'Forget this account, and delete all of its files; repeatable' },
    concurrency: { value: 'N', help: 'Accounts at a time (default: 32, and 16 of one host)' },
    'max-blob-size': { value: 'SIZE', help: `Largest blob; remembered (default: ${DEFAULTS.maxBlobSize})` },
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'backup backups alice.example.com',
    'backup backups --from accounts.csv --keep 2y',
    'backup backups',
  ],
  ownsSignals: true,
  async run(invocation) {
    const { has, value, values } = invocation
    const settings = stated({ keep: value('keep'), maxBlobSize: value('max-blob-size') }, (name) =>
      name === 'keep' ? '--keep' : '--max-blob-size',
    )
    const concurrency = has('concurrency') ? Number(value('concurrency')) : undefined
    const options = { list: value('list'), concurrency, remove: values('remove') }
    const plan = await backupPlan(settings)
    const onlyRemoves = has('remove') && invocation.operands.length === 1 && !has('from') && !has('list')
    return runSync(invocation, {
      command: 'backup',
      options,
      ...plan,
      ...(onlyRemoves && { closing: undefined }),
    })
  },
}

import { isBackup } from '../store/backup/layout.ts'
import { LIMIT_OPTIONS, NETWORK_OPTIONS, SYNC_OPTIONS } from '../runtime/config/options.ts'
import { parseAccount } from '../format/account/parse.ts'
import { ArgumentError, messageOf } from '../format/errors.ts'
import { backupPlan } from './backup.ts'
import { changeLogAt, onlookerLog } from './change-log.ts'
import type { Command } from './command.ts'
import { RUN_OPTIONS, runSync } from './sync-run.ts'

/** A stray word may have been meant to turn pruning off, as in `--prune dry-run`. */
function requireAccounts(operands: string[]): void {
  try {
    for (const operand of operands) parseAccount(operand)
  } catch (cause) {
    throw new ArgumentError(
      `${messageOf(cause)}. Nothing has been pruned. To turn that off, write --prune=false`,
    )
  }
}

export const sync: Command = {
  usage: 'sync DIR [ACCOUNT...] [--from FILE] [--list URL] [--changes FILE] [--relay-url URL --follow]',
  summary:
    'Keep a verified file for each of many accounts in DIR. A rerun fetches only what has changed.\n' +
    'With --collection each file is a signed slice, and the folder remembers the collections.\n' +
    'With no accounts named, those in DIR are brought up to date. Exits 1 if any account failed.',
  operands: [1, Infinity],
  options: [...RUN_OPTIONS, ...SYNC_OPTIONS, 'changes', ...NETWORK_OPTIONS, ...LIMIT_OPTIONS],
  examples: [
    'sync repos alice.example.com bob.example.com',
    'sync repos --from accounts.csv --collection app.bsky.graph.follow --changes -',
    'sync repos --list https://pds.example.com',
    'sync repos --using com.example.post --collection com.example.post --follow --relay-url wss://relay.example.com --changes -',
    'sync repos --using com.example.post --collection com.example.post --relay-url https://relay.example.com --jetstream-url wss://jetstream.example.com --changes -',
    'sync repos --relay-url wss://relay.example.com --tap 2480',
    'sync repos --replay --changes all.jsonl',
  ],
  ownsSignals: true,
  async run(invocation) {
    const { options } = invocation
    const { replay, changes } = options
    if (options.prune) requireAccounts(invocation.operands.slice(1))
    const service =
      options.tap || options.webhook
        ? (await import('../sync/tap/service.ts')).tapService(options, (url) =>
            console.error(`serving Tap's protocol at ${url}`),
          )
        : undefined
    const follow = options.follow || options.jetstreamUrl !== undefined || service !== undefined
    if (options.identities && changes === undefined && !service)
      throw new ArgumentError('--identities adds lines to --changes FILE')
    const backup = isBackup(invocation.operands[0]) ? await backupPlan(options.gateway) : undefined
    return runSync(invocation, {
      ...(!replay && options.remove.length === 0 && backup),
      command: 'sync',
      options: { ...options, follow },
      extensions: { ...backup?.extensions, service },
      openLog() {
        if (changes !== undefined) return changeLogAt(changes, follow)
        if (replay && follow && !service)
          throw new ArgumentError('--replay with --follow needs --changes FILE')
        return replay && !follow ? onlookerLog() : undefined
      },
    })
  },
}

// Runs `sync` or `backup` at a terminal: its lists of accounts, its signals, and what it says.
import { existsSync } from 'node:fs'
import { constants } from 'node:os'
import { systemClock } from '../runtime/clock.ts'
import { codeOf } from '../runtime/errors.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { count, printable, quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { steadyHeaps } from '../runtime/memory/tuning.ts'
import type { RunSettings } from '../sync/options.ts'
import type { Extensions } from '../sync/run.ts'
import { warn } from './advice.ts'
import type { ChangeLog } from './change-log.ts'
import type { Invocation } from './command.ts'
import { withNetwork } from './network.ts'
import { Progress } from './progress.ts'
import { explain } from './report.ts'
import { printSummary, showProgress } from './sync-progress.ts'

/** The options that `sync` and `backup` share. */
export const RUN_OPTIONS = ['from', 'column', 'list', 'gateway', 'remove', 'concurrency'] as const

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const STOPS: Partial<Record<string, string>> = {
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk is full',
  EFBIG: 'the disk is full, or takes no larger file',
  EPIPE: 'the reader of the changes closed the pipe',
}
/** A signal that comes this soon after another is the same one, passed on by a launcher. */
const ECHO = 200
const RESUME = 'Nothing is lost: the next run goes on from here'

/** Catches a run whose DIR was forgotten. A bare handle is also a fine name for a folder, so that gets only a warning. */
function requireFolderName(command: string, folder: string, named: string[], hasSources: boolean): void {
  if (existsSync(folder) || named.includes(folder)) return
  let account: string
  try {
    account = parseAccount(folder)
  } catch {
    return
  }
  const isOnlyAnAccount = /^(did:|@|at:\/\/|https?:\/\/)/i.test(folder)
  if (!isOnlyAnAccount && (isDid(account) || account !== folder.toLowerCase())) return
  if (isOnlyAnAccount || !hasSources)
    throw new ArgumentError(
      `${quote(folder, 100)} is an account, and the folder comes first: star-lite ${command} DIR ACCOUNT`,
    )
  warn(`${quote(folder, 100)} looks like a handle, but as it comes first it is taken for the folder`)
}

export interface Plan {
  command: 'sync' | 'backup'
  /** All but the accounts, the signal and the listeners. */
  options: RunSettings
  extensions?: Extensions
  openLog?(this: void): ChangeLog | undefined
  /** More to say in the line of progress. */
  progress?(this: void): string | undefined
  /** Lines to end with, once every account has been tried. */
  closing?(this: void): string[]
  /** The very last line of a run that has ended or been stopped. `faults` are the reasons, if any, why some accounts have not had their turn. */
  verdict?(this: void, faults: string[]): string
  /** Whether the exit code is 1 even if no account has failed. */
  hasFailed?(this: void): boolean
}

/** The first operand is the folder, and the others and `--from` name accounts. Resolves to the exit code. */
export async function runSync(
  { operands: [folder, ...named], options: config }: Invocation,
  plan: Plan,
): Promise<number> {
  const [{ SyncRun }, { GivenLists }] = await Promise.all([
    import('../sync/run.ts'),
    import('./lists/given.ts'),
  ])
  const lists = config.from
  const hasAccounts = named.length + lists.length > 0
  const { list, all, using = [], follow = false } = plan.options
  const replay = plan.options.replay === true && !follow
  const isListed = list !== undefined || all === true || using.length > 0
  requireFolderName(plan.command, folder, named, hasAccounts || isListed || follow)
  if (config.column !== undefined && lists.length === 0)
    throw new ArgumentError('--column chooses a column of --from FILE')
  const given = await GivenLists.open(replay ? [] : lists, config.column)
  const expected =
    hasAccounts && !isListed && given.size !== undefined && !replay ? named.length + given.size : undefined

  const progress = new Progress()
  const say = (print: (message: string) => void, message: string): void => {
    progress.clear()
    print(message)
  }
  async function* accounts(): AsyncGenerator<string, void> {
    yield* named
    yield* given.accounts(
      (note) => say(console.error, note),
      (warning) => say(warn, warning),
    )
  }

  const interrupt = new AbortController()
  let interruptedAt = 0
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      if (interrupt.signal.aborted && systemClock.now() - interruptedAt > ECHO)
        process.exit(128 + constants.signals[signal])
      if (interrupt.signal.aborted) return
      interruptedAt = systemClock.now()
      if (follow)
        say(
          console.error,
          'stopping, once the files have caught up. A second signal leaves that to the next run',
        )
      interrupt.abort(signal)
    })
  }
  const log = plan.openLog?.()
  const options: RunSettings = {
    ...plan.options,
    accounts: hasAccounts ? accounts() : undefined,
    signal: interrupt.signal,
    onWarning: (message) => say(warn, printable(message)),
    onResult({ account, status, error, warning }) {
      if (warning !== undefined) say(warn, printable(`${account}: ${warning}`))
      if (error !== undefined) say(console.error, `  failed: ${printable(account)}: ${explain(error)}`)
      if (status !== undefined) say(console.error, `  inactive: ${printable(account)}: ${status}`)
    },
  }
  return withNetwork(config, config.gateway, async (fetcher) => {
    steadyHeaps()
    const run = new SyncRun(fetcher, folder, options, log, { ...plan.extensions, keepsFailures: false })
    const hideProgress = showProgress(run, progress, expected, plan.progress)
    const failure = await run.run().then(
      () => undefined,
      (error: unknown) => ({ error }),
    )
    // From here on the first signal exits.
    interrupt.abort()
    hideProgress()
    await log?.close()
    for (const did of run.removed) console.error(`removed ${did}, and deleted its files`)
    if (run.results.count > 0 || (!failure && run.removed.length === 0)) printSummary(run, replay, follow)
    for (const line of given.faults) console.error(`  skipped: ${line}`)
    if (!failure) for (const line of plan.closing?.() ?? []) console.error(line)
    const conclude = (...faults: string[]): void => {
      if (given.faults.length > 0) faults.push(`${count(given.faults.length, 'line')} of a list skipped`)
      if (plan.verdict) console.error(plan.verdict(faults))
    }
    if (!failure) conclude()
    if (!failure) return run.results.summary.failed + given.faults.length > 0 || plan.hasFailed?.() ? 1 : 0
    const signal = SIGNALS.find((each) => each === failure.error)
    // For a run that has no end of its own, a signal is the usual one.
    if (signal && follow) process.exit(0)
    const cause = signal ? 'interrupted' : STOPS[codeOf(failure.error) ?? '']
    if (cause === undefined) throw failure.error
    console.error(`star-lite: stopped: ${cause}. ${RESUME}.`)
    conclude('the run was stopped')
    // A list on standard input, or a reader that takes nothing, would keep the process alive.
    process.exit(signal ? 128 + constants.signals[signal] : 1)
  })
}

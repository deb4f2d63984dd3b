import { existsSync } from 'node:fs'
import { constants } from 'node:os'
import { codeOf } from '../errors.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { printable, quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { steadyHeaps } from '../memory/tuning.ts'
import type { RunOptions } from '../sync/run.ts'
import { warn } from './advice.ts'
import { changeLogAt, onlookerLog } from './change-log.ts'
import {
  COLLECTION_FLAG,
  type Command,
  GATEWAY_FLAG,
  gatewayOf,
  LIMIT_SETTINGS,
  NETWORK_SETTINGS,
} from './command.ts'
import { withNetwork } from './network.ts'
import { Progress } from './progress.ts'
import { explain } from './report.ts'
import { printSummary, showProgress } from './sync-progress.ts'

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const STOPS: Partial<Record<string, string>> = {
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk is full',
  EFBIG: 'the disk is full, or takes no larger file',
  EPIPE: 'the reader of the changes closed the pipe',
}
const RESUME = 'Nothing is lost: the next run goes on from here'

/** Catches a run whose DIR was forgotten. A bare handle is also a fine name for a folder, so that gets only a warning. */
function requireFolderName(folder: string, named: string[], hasSources: boolean): void {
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
      `${quote(folder, 100)} is an account, and the folder comes first: star-lite sync DIR ACCOUNT`,
    )
  warn(`${quote(folder, 100)} looks like a handle, but as it comes first it is taken for the folder`)
}

export const sync: Command = {
  usage: 'sync DIR [ACCOUNT...] [--from FILE] [--list URL] [--changes FILE]',
  summary:
    'Keep a verified file for each of many accounts in DIR. A rerun fetches only what has changed.\n' +
    'With no accounts named, those in DIR are brought up to date. Exits 1 if any account failed.',
  operands: [1, Infinity],
  flags: {
    from: { value: 'FILE', help: 'Read accounts from a list, a CSV or JSON; - is stdin; repeatable' },
    column: { value: 'NAME', help: "The list's column of accounts, by name or by number from 1" },
    list: { value: 'URL', help: "Take the accounts from this host's listRepos" },
    gateway: GATEWAY_FLAG,
    collection: {
      ...COLLECTION_FLAG,
      help: 'Keep only a signed slice with this collection or prefix; repeatable, and remembered',
    },
    changes: { value: 'FILE', help: 'Append a JSON line for each change; - is stdout' },
    replay: {
      value: '',
      help: 'List every held record as created, to --changes or stdout, and fetch nothing',
    },
    remove: { value: 'ACCOUNT', help: 'Forget this account, and delete its files; repeatable' },
    concurrency: { value: 'N', help: 'Accounts at a time (default: 32, and 16 of one host)' },
    prune: { value: '', help: 'Delete the files of an account that has gone, those in DIR/kept too' },
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'sync repos alice.example.com bob.example.com',
    'sync repos --from accounts.csv --collection app.bsky.graph.follow --changes -',
    'sync repos --list https://pds.example.com',
    'sync repos --replay --changes all.jsonl',
  ],
  ownsSignals: true,
  async run({ operands: [folder, ...named], config, has, isOn, value, values }) {
    const [{ SyncRun }, { GivenLists }] = await Promise.all([
      import('../sync/run.ts'),
      import('./lists/given.ts'),
    ])
    const lists = values('from')
    const hasAccounts = named.length + lists.length > 0
    const replay = isOn('replay')
    requireFolderName(folder, named, hasAccounts || has('list'))
    if (has('column') && lists.length === 0)
      throw new ArgumentError('--column chooses a column of --from FILE')
    const given = await GivenLists.open(replay ? [] : lists, value('column'))
    const expected =
      hasAccounts && !has('list') && given.size !== undefined && !replay
        ? named.length + given.size
        : undefined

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
    for (const signal of SIGNALS) process.on(signal, () => interrupt.abort(signal))
    const changes = value('changes')
    const log = changes !== undefined ? changeLogAt(changes) : replay ? onlookerLog() : undefined
    const options: RunOptions = {
      accounts: hasAccounts ? accounts() : undefined,
      list: value('list'),
      collections: values('collection'),
      concurrency: has('concurrency') ? Number(value('concurrency')) : undefined,
      prune: isOn('prune'),
      replay,
      remove: values('remove'),
      signal: interrupt.signal,
      onWarning: (message) => say(warn, printable(message)),
      onResult({ account, status, error, warning }) {
        if (warning !== undefined) say(warn, printable(`${account}: ${warning}`))
        if (error !== undefined) say(console.error, `  failed: ${printable(account)}: ${explain(error)}`)
        if (status !== undefined) say(console.error, `  inactive: ${printable(account)}: ${status}`)
      },
    }
    return withNetwork(config, gatewayOf(value), async (fetcher) => {
      steadyHeaps()
      const run = new SyncRun(fetcher, folder, options, log, { keepsFailures: false })
      const hideProgress = showProgress(run, progress, expected)
      const failure = await run.run().then(
        () => undefined,
        (error: unknown) => ({ error }),
      )
      hideProgress()
      await log?.close()
      for (const did of run.removed) console.error(`removed ${did}, and deleted its files`)
      if (run.results.count > 0 || (!failure && run.removed.length === 0)) printSummary(run, replay)
      for (const line of given.faults) console.error(`  skipped: ${line}`)
      if (!failure) return run.results.summary.failed + given.faults.length > 0 ? 1 : 0
      const signal = SIGNALS.find((each) => each === failure.error)
      const cause = signal ? 'interrupted' : STOPS[codeOf(failure.error) ?? '']
      if (cause === undefined) throw failure.error
      console.error(`star-lite: stopped: ${cause}. ${RESUME}.`)
      // A list on standard input, or a reader that takes nothing, would keep the process alive.
      process.exit(signal ? 128 + constants.signals[signal] : 1)
    })
  },
}

import { stat } from 'node:fs/promises'
import { constants } from 'node:os'
import { codeOf } from '../errors.ts'
import { readFileChunks } from '../files/api.ts'
import { formatSize, printable } from '../format/bytes/text.ts'
import type { SyncOptions } from '../sync/api.ts'
import type { SyncRun, SyncSummary } from '../sync/run.ts'
import { warn } from './advice.ts'
import { changeLogAt } from './change-log.ts'
import {
  COLLECTION_FLAG,
  type Command,
  GATEWAY_FLAG,
  gatewayOf,
  LIMIT_SETTINGS,
  NETWORK_SETTINGS,
} from './command.ts'
import { chunksOfFile, STANDARD_STREAM } from './io.ts'
import { withNetwork } from './network.ts'
import { Progress } from './progress.ts'
import { count, explain, InputError } from './report.ts'

const REDRAW = 200
/** Where there is no terminal, a line of progress this often. */
const PLAIN_EVERY = 10_000
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const STOPS: Partial<Record<string, string>> = {
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk is full',
  EFBIG: 'the disk is full, or takes no larger file',
  EPIPE: 'the reader of the changes closed the pipe',
}
const RESUME = 'Nothing is lost: the next run goes on from here'

function doneIn({ downloaded, patched, unchanged, inactive, failed }: SyncSummary): number {
  return downloaded + patched + unchanged + inactive + failed
}

function progressOf(
  run: SyncRun,
  seconds: number,
  listed: number | undefined,
): { share?: number; text: string } {
  const done = doneIn(run.summary)
  const total = run.listEnded ? run.taken : listed
  const left =
    total !== undefined && done > 0 ? Math.ceil((Math.max(total - done, 0) * seconds) / done) : undefined
  const paused = run.pausedHosts
  const parts = [
    `${done.toLocaleString('en')}${total === undefined ? '' : `/${total.toLocaleString('en')}`} done`,
    `${run.summary.failed} failed`,
    `${(done / seconds).toFixed(1)}/s`,
    left !== undefined && `${left < 120 ? `${left} s` : `${Math.round(left / 60)} min`} left`,
    paused.length > 0 &&
      `waiting for ${paused[0]}${paused.length > 1 ? ` and ${paused.length - 1} more` : ''}`,
  ]
  return { share: total ? done / total : undefined, text: parts.filter(Boolean).join(', ') }
}

function printSummary(summary: SyncSummary, badLines: string[]): void {
  const outcomes = (['downloaded', 'patched', 'unchanged', 'inactive', 'failed'] as const).map(
    (each) => `${summary[each].toLocaleString('en')} ${each}`,
  )
  console.error(
    `${count(doneIn(summary), 'account')}: ${outcomes.join(', ')}; ${formatSize(summary.received)} received`,
  )
  for (const { account, error } of summary.failures)
    console.error(`  failed: ${printable(account)}: ${explain(error)}`)
  for (const line of badLines) console.error(`  skipped: ${line}`)
}

/** About how many accounts a list has, for the time left. */
async function countListed(path: string): Promise<number | undefined> {
  if (path === STANDARD_STREAM || !(await stat(path)).isFile()) return undefined
  let lines = 0
  for await (const chunk of readFileChunks(path))
    for (let at = -1; (at = chunk.indexOf(0x0a, at + 1)) >= 0;) lines++
  return lines
}

export const sync: Command = {
  usage: 'sync DIR [ACCOUNT...] [--from FILE] [--list URL] [--changes FILE]',
  summary:
    'Keep a verified file for each of many accounts in DIR. A rerun fetches only what has changed.\n' +
    'With no accounts named, those in DIR are brought up to date. Exits 1 if any account failed.',
  operands: [1, Infinity],
  flags: {
    from: { value: 'FILE', help: 'Read accounts from a list or a CSV; - is stdin; repeatable' },
    column: { value: 'NAME', help: "The list's column of accounts, by name or by number from 1" },
    list: { value: 'URL', help: "Take the accounts from this host's listRepos" },
    gateway: GATEWAY_FLAG,
    collection: {
      ...COLLECTION_FLAG,
      help: 'Keep only a signed slice with this collection or prefix; repeatable',
    },
    changes: { value: 'FILE', help: 'Append a JSON line for each change; - is stdout' },
    concurrency: { value: 'N', help: 'Accounts at a time (default: 32, and 16 of one host)' },
    prune: { value: '', help: "Delete an inactive account's file" },
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'sync repos alice.example.com bob.example.com',
    'sync repos --from accounts.csv --collection app.bsky.graph.follow --changes -',
    'sync repos --list https://pds.example.com',
  ],
  ownsSignals: true,
  async run({ operands: [folder, ...named], config, has, value, values }) {
    const [{ syncRunOf }, { readAccountList }] = await Promise.all([
      import('../sync/api.ts'),
      import('./lists/read.ts'),
    ])
    const progress = new Progress()
    const badLines: string[] = []
    const lists = values('from')
    let listed: number | undefined =
      has('list') || named.length + lists.length === 0 ? undefined : named.length
    for (const path of lists) {
      const lines = await countListed(path).catch((error: unknown) =>
        Promise.reject(InputError.of(path, error, false) as Error),
      )
      listed = listed === undefined || lines === undefined ? undefined : listed + lines
    }
    async function* accounts(): AsyncGenerator<string, void> {
      yield* named
      for (const path of lists) {
        for await (const item of readAccountList(chunksOfFile(path), value('column'))) {
          if ('account' in item) yield item.account
          else if ('note' in item) console.error(`${printable(path)}: ${item.note}`)
          else
            badLines.push(
              `line ${item.line} of ${path === STANDARD_STREAM ? 'standard input' : printable(path)}: ${item.fault}`,
            )
        }
      }
    }

    const interrupt = new AbortController()
    for (const signal of SIGNALS) process.on(signal, () => interrupt.abort(signal))
    const changes = value('changes')
    const log = changes === undefined ? undefined : changeLogAt(changes)
    const options: SyncOptions = {
      accounts: named.length + lists.length > 0 ? accounts() : undefined,
      list: value('list'),
      collections: values('collection'),
      concurrency: has('concurrency') ? Number(value('concurrency')) : undefined,
      prune: has('prune') && value('prune') !== 'false',
      signal: interrupt.signal,
      onResult({ account, warning }) {
        if (warning === undefined) return
        progress.clear()
        warn(`${printable(account)}: ${warning}`)
      },
    }
    return withNetwork(config, gatewayOf(value), async (fetcher) => {
      const run = syncRunOf(fetcher, folder, options, log)
      const start = performance.now()
      const timer = setInterval(
        () => {
          const { share, text } = progressOf(run, (performance.now() - start) / 1000, listed)
          if (progress.enabled) progress.bar(share, text)
          else console.error(text)
        },
        progress.enabled ? REDRAW : PLAIN_EVERY,
      )
      const failure = await run.run().then(
        () => undefined,
        (error: unknown) => ({ error }),
      )
      clearInterval(timer)
      progress.clear()
      await log?.close()
      if (!failure || doneIn(run.summary) > 0) printSummary(run.summary, badLines)
      if (!failure) return run.summary.failed + badLines.length > 0 ? 1 : 0
      const signal = SIGNALS.find((each) => each === failure.error)
      const cause = signal ? 'interrupted' : STOPS[codeOf(failure.error) ?? '']
      if (cause === undefined) throw failure.error
      console.error(`star-lite: stopped: ${cause}. ${RESUME}.`)
      // A list on standard input, or a reader that takes nothing, would keep the process alive.
      process.exit(signal ? 128 + constants.signals[signal] : 1)
    })
  },
}

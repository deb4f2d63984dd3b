// What `sync` says while it runs, and at its end.
import { every, systemClock } from '../runtime/clock.ts'
import { count, formatSize } from '../format/bytes/text.ts'
import type { LiveStatus } from '../sync/live.ts'
import type { SyncRun } from '../sync/run.ts'
import type { Progress } from './progress.ts'

const REDRAW = 200
/** Where there is no terminal, a line of progress this often. */
const PLAIN_EVERY = 10_000

function liveProgressOf({ isConnected, lag, backlog, accounts, waitingForKeys }: LiveStatus): string {
  const states = [...accounts]
    .filter(([, size]) => size > 0)
    .map(([state, size]) => `${size.toLocaleString('en')} ${state}`)
  return [
    isConnected ? `lag ${lag.toFixed(1)} s` : 'not connected',
    `backlog ${backlog.toLocaleString('en')}`,
    `accounts: ${states.join(', ') || 'none'}`,
    ...(waitingForKeys > 0 ? [`${count(waitingForKeys, 'account')} waiting for the directory`] : []),
  ].join('; ')
}

function progressOf(
  run: SyncRun,
  seconds: number,
  expected: number | undefined,
): { share?: number; text: string } {
  const { done, total = expected, pausedHosts: paused, live } = run.progress
  const waiting =
    paused.length > 0 &&
    `waiting for ${paused[0]}${paused.length > 1 ? ` and ${paused.length - 1} more` : ''}`
  if (live) return { text: [liveProgressOf(live), waiting].filter(Boolean).join('; ') }
  const left =
    total !== undefined && done > 0 ? Math.ceil((Math.max(total - done, 0) * seconds) / done) : undefined
  const parts = [
    `${done.toLocaleString('en')}${total === undefined ? '' : `/${total.toLocaleString('en')}`} done`,
    `${run.results.summary.failed} failed`,
    `${(done / seconds).toFixed(1)}/s`,
    left !== undefined && `${left < 120 ? `${left} s` : `${Math.round(left / 60)} min`} left`,
    waiting,
  ]
  return { share: total ? Math.min(done / total, 1) : undefined, text: parts.filter(Boolean).join(', ') }
}

/** `expected` is about how many accounts there will be. Returns the function that stops it. */
export function showProgress(
  run: SyncRun,
  progress: Progress,
  expected: number | undefined,
  more?: () => string | undefined,
): () => void {
  const start = systemClock.now()
  let last = ''
  const draw = (): void => {
    const { share, text: own } = progressOf(run, (systemClock.now() - start) / 1000, expected)
    const text = [own, more?.()].filter(Boolean).join('; ')
    if (progress.enabled) progress.bar(share, text, '', run.progress.live ? 6 : undefined)
    else if (text !== last) console.error(text)
    last = text
  }
  const cancel = every(progress.enabled ? REDRAW : PLAIN_EVERY, draw)
  return () => {
    cancel()
    progress.clear()
  }
}

/** A run that follows comes back to its accounts, so it counts checks. */
export function printSummary({ results }: SyncRun, isReplay: boolean, follows: boolean): void {
  const { summary } = results
  const figures = (['downloaded', 'patched', 'unchanged', 'inactive', 'failed'] as const).map(
    (each) => `${summary[each].toLocaleString('en')} ${each}`,
  )
  const outcomes = isReplay
    ? `${summary.unchanged.toLocaleString('en')} replayed, ${summary.failed} failed; nothing was fetched`
    : `${figures.join(', ')}; ${formatSize(summary.received)} received`
  console.error(`${count(results.count, follows ? 'check' : 'account')}: ${outcomes}`)
}

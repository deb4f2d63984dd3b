// Readies an open folder for one run: takes in its files, chooses its selections, and connects its consumer.
import type { Joining } from '../engine/feeds/events.ts'
import { BlockList } from '../engine/moderation/block-list.ts'
import { lastBlocked } from '../engine/moderation/enforce.ts'
import { Moderation } from '../engine/moderation/moderation.ts'
import { RelayTakedowns } from '../engine/moderation/takedowns.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import type { Leftovers } from '../store/folder/take-in.ts'
import { type ChangeSink, Courier } from './deliver.ts'
import type { MakeAttachments, OpenRun } from './folder/attachments.ts'
import { FileLag } from './folder/lag.ts'
import type { KeeperParts } from './folder/parts.ts'
import { Selections } from './folder/selections.ts'
import type { CheckedOptions, RunSettings } from './options.ts'

/** What a run has been asked to do. */
export interface Purpose {
  settings: RunSettings
  options: CheckedOptions
  sink: ChangeSink | undefined
  attachments: MakeAttachments | undefined
  hasService: boolean
  /** Whether it names or lists accounts, or has a service that can add some. */
  hasSources: boolean
  /** Whether it only lists what the folder holds. */
  replays: boolean
  /** Ends the run. */
  fail(this: void, error: unknown): void
}

export interface Prepared {
  parts: KeeperParts
  moderation: Moderation
  waiting: Leftovers['waiting']
  /** Whether there is anything to fetch. A run that only replays or removes has nothing. */
  fetches: boolean
}

export async function prepare(run: OpenRun, purpose: Purpose): Promise<Prepared> {
  const { folder, results, signal } = run
  const { settings, options, sink, hasService, hasSources, replays, fail } = purpose
  const { remove = [], prune = false, identities = false } = settings
  const { names, lists } = options.sources
  const follows = options.follows !== undefined
  const hasLists = lists.length > 0 || options.crawls !== undefined
  const isOnlyNamed = names !== undefined && !hasLists && !follows
  const moderation = moderationOf(run, settings, options)
  const waiting = await folder.takeIn(!isOnlyNamed || replays || remove.length > 0, results.warn)
  if (replays && (names !== undefined || hasLists))
    results.warn(
      '--replay lists the whole folder and fetches nothing, so the accounts that are named make no difference',
    )
  const fetches = hasSources || !(replays || (remove.length > 0 && !follows))
  const which = hasSources ? 'named accounts' : fetches ? 'held accounts' : 'nothing'
  const selections = new Selections(folder, options.collections, which, results.warn)

  if (fetches) rememberJoining(run, options)
  if (sink || hasService) await takeConsumer(run, sink, settings.replay === true)
  const isFed = folder.ledger.has('fed')
  if (follows && isFed && !sink && !hasService)
    results.warn(
      'the folder keeps its changes for the next run with --changes, so they will gather on the disk. --changes /dev/null has it keep no more',
    )
  const courier = new Courier(folder, {
    sink: replays ? undefined : sink,
    identities,
    signal,
    warn: results.warn,
    fail,
  })
  const tellsHandles = isFed && (identities || hasService)
  const lag = new FileLag(settings.maxFileLag ?? Infinity)
  const attachments = await purpose.attachments?.(run)
  return {
    parts: { ...run, selections, courier, isFed, tellsHandles, prunes: prune, lag, attachments },
    moderation,
    waiting,
    fetches,
  }
}

function moderationOf(
  { fetcher, folder, results, signal }: OpenRun,
  settings: RunSettings,
  { relays }: CheckedOptions,
): Moderation {
  const { block, relayTakedowns } = settings
  const blocks =
    block === undefined
      ? undefined
      : new BlockList(block, { earlier: lastBlocked(folder.notes), warn: results.warn })
  signal.addEventListener('abort', () => blocks?.close(), { once: true })
  const takedowns = relayTakedowns ? new RelayTakedowns(folder.notes, fetcher.xrpc, relays[0]) : undefined
  return new Moderation(blocks, takedowns)
}

/** A run that follows without the flags of an earlier one looks sound, and yet misses every new account. */
function rememberJoining(
  { folder: { notes }, results }: OpenRun,
  { joining, follows }: CheckedOptions,
): void {
  const before = JSON.parse(notes.get('joining') ?? '{"all":false,"using":[]}') as Joining
  const hasAny = joining.all || joining.using.length > 0
  const dropped = [
    ...(before.all ? ['--all'] : []),
    ...before.using.filter((name) => !joining.using.includes(name)).map((name) => `--using ${name}`),
  ].join(' ')
  if (follows && dropped && !joining.all)
    results.warn(
      `the folder was filled with ${dropped}, and this run will add no new accounts${hasAny ? ' of that kind' : ''}. To have it add them, give ${dropped} again`,
    )
  // Only a run that follows replaces the earlier ones, as it has warned of them or else takes every account.
  const both = { all: before.all || joining.all, using: [...new Set([...before.using, ...joining.using])] }
  if (hasAny) notes.set('joining', JSON.stringify(follows ? joining : both))
}

/** From now on the folder keeps its changes, whether or not a run takes them. */
async function takeConsumer(
  { folder, results }: OpenRun,
  sink: ChangeSink | undefined,
  replays: boolean,
): Promise<void> {
  const { ledger, database } = folder
  if (sink?.role === 'onlooker') return
  if (sink?.role === 'drain') {
    ledger.set('unlisted', true)
    return ledger.set('fed', false)
  }
  // A folder of format 1 does not say whether its changes were taken, but a file that has lines in it does.
  const isFirstConsumer = !ledger.has('fed') && (await sink?.isEmpty?.()) !== false
  if (ledger.isFilled && !replays && (isFirstConsumer || ledger.has('unlisted'))) {
    results.warn(
      'the folder already holds records, and only what changes from here on is listed. To list them all, run once with --replay',
    )
  }
  // The warning is given once.
  ledger.set('unlisted', false)
  ledger.set('fed', true)
  await database.saved()
}

/** The folder's own record of a handle comes first, as that of an account that has gone no longer resolves. */
export async function heldDid({ folder, fetcher, signal }: KeeperParts, account: string): Promise<string> {
  const name = parseAccount(account)
  const claimants = isDid(name) ? [name] : folder.ledger.didsWithHandle(name)
  if (claimants.length > 1)
    throw new ArgumentError(
      `${claimants.join(' and ')} have each claimed ${name}: name the one to remove by its DID`,
    )
  const did = claimants[0] ?? (await fetcher.didOf(name, signal).catch(() => undefined))
  if (did !== undefined && folder.ledger.account(did)) return did
  throw new ArgumentError(`${quote(folder.paths.root)} does not hold ${name}, so nothing is removed`)
}

import type { Directory } from '../sync/backup/directory.ts'
import type { Signed } from '../sync/backup/signature.ts'
import type { Checking } from '../sync/backup/verdict.ts'
import type { Fetcher } from '../engine/client/fetcher.ts'
import { LIMIT_OPTIONS, NETWORK_OPTIONS } from '../runtime/config/options.ts'
import type { Config } from '../runtime/config/settings.ts'
import { codeOf } from '../runtime/errors.ts'
import { verifyCommit } from '../format/account/signature.ts'
import { checkCommit, verified } from '../format/api.ts'
import { printable, quote } from '../format/bytes/text.ts'
import { ArgumentError, FormatError } from '../format/errors.ts'
import type { Commit } from '../format/repo/commit.ts'
import { jsonLine } from '../format/repo/record.ts'
import { normalizeCollections, Selection } from '../format/repo/selection.ts'
import { tallyOf } from '../format/repo/tally.ts'
import { readingSelection, warn } from './advice.ts'
import type { Command } from './command.ts'
import { isFolder, print } from './io.ts'
import { openFetcher } from './network.ts'
import { Progress } from './progress.ts'
import { explain, InputError } from './report.ts'
import { archivePassed, type Passed, verdictPassed } from './verify-report.ts'

/** A folder's last has the line that sums it up. */
type Outcome = { file: string } & ({ passed: Passed } | { error: unknown } | { summary: string })

async function checkSignature(
  commit: Commit | undefined,
  { key, directory }: Checking,
): Promise<Signed | undefined> {
  const isOffline = key === undefined && !directory
  if (isOffline) return undefined
  if (!commit) {
    throw new FormatError(
      'NoCommit',
      'the archive has no signed commit, so it has no signature, and anyone could have made it. To check only that it is intact, give --offline',
    )
  }
  if (directory)
    return (await import('../sync/backup/signature.ts')).underCurrentKey(commit, await directory())
  await verifyCommit(commit, String(key))
  return { key: String(key), from: 'from --key' }
}

async function* checkFile(file: string, config: Config, checking: Checking): AsyncGenerator<Outcome, void> {
  const { did, key, named } = checking
  const selection = Selection.ofCollections(named)
  yield await readingSelection(file, config, selection, new Progress(), async ({ archive, compression }) => {
    await checkCommit(archive.commit, { did })
    const tally = await tallyOf(archive.entries(selection))
    const signed = await checkSignature(archive.commit, checking)
    const method = {
      selection,
      compression,
      account: did && 'in --did',
      keyFrom: signed?.from,
      isKeyGiven: key !== undefined,
    }
    return { file, passed: archivePassed(verified(archive, signed?.key, tally), method) }
  }).catch((error: unknown) => ({ file, error }))
}

async function* checkFolder(folder: string, checking: Checking): AsyncGenerator<Outcome, void> {
  const { verdictsOn } = await import('../sync/backup/verify-folder.ts')
  const completeness = new (await import('../sync/backup/completeness.ts')).Completeness()
  const { did, key, directory } = checking
  let isEmpty = true
  const { onAccount, onPending } = completeness
  for await (const verdict of verdictsOn(folder, { ...checking, onAccount, onPending })) {
    completeness.add(verdict)
    const { file } = verdict
    isEmpty = false
    yield verdict.ok
      ? { file, passed: verdictPassed(verdict, key !== undefined, directory !== undefined) }
      : { file, error: InputError.of(file, verdict.error, false) }
  }
  if (isEmpty)
    throw new Error(`${quote(folder)} holds no file${did === undefined ? 's' : ` of ${did}`} to verify`)
  yield { file: folder, summary: completeness.line }
}

async function report(outcome: Outcome, asJson: boolean): Promise<void> {
  const { file } = outcome
  if ('summary' in outcome) return asJson ? undefined : print(`${outcome.summary}\n`)
  if ('passed' in outcome) {
    const { text, json } = outcome.passed
    return print(asJson ? jsonLine({ file, ok: true, ...json }) : `${printable(file)}: OK${text}`)
  }
  const { error } = outcome
  if (error instanceof ArgumentError) throw error
  // Set at once, so that a pipe that closes before the end cannot turn this into a success.
  process.exitCode = 1
  const message = error instanceof InputError ? error.reason : explain(error)
  if (asJson) await print(jsonLine({ file, ok: false, error: codeOf(error) ?? 'Error', message }))
  else console.error(`${printable(file)}: FAILED: ${message}`)
}

export const verify: Command = {
  usage: 'verify FILE|DIR... [--key DID_KEY | --offline] [--did DID] [--json]',
  summary:
    "Check an archive's structure and root, and its signature under the key that its DID resolves to.\n" +
    'With --collection the archive may be a slice, and has to have all of that collection.\n' +
    'Of a synced folder, check every file, as the slice that the folder knows it to be.\n' +
    'Of a backup, check each identity, earlier version and blob too.',
  operands: [1, Infinity],
  options: ['key', 'offline', 'did', 'json', 'collections', ...NETWORK_OPTIONS, ...LIMIT_OPTIONS],
  examples: [
    'verify repo.star-lite.zst',
    'verify follows.car --collection app.bsky.graph.follow --offline',
    'verify repos',
    'verify backups --offline',
  ],
  async run({ operands, options }) {
    const { key, did, offline } = options
    if (key !== undefined && offline) throw new ArgumentError('give --key or --offline, not both')
    // One fetcher for all the files, so that a directory that is down is given up.
    let network: Promise<Fetcher> | undefined
    const directory = async (): Promise<Directory> => {
      network ??= openFetcher(options, undefined, operands.length > 2 || operands.some(isFolder))
      return new (await import('../sync/backup/directory.ts')).Directory(await network)
    }
    const checking: Checking = {
      key,
      did,
      named: normalizeCollections(options.collections),
      directory: key === undefined && !offline ? directory : undefined,
      maxRepoSize: options.maxRepoSize,
      maxRecordSize: options.maxRecordSize,
      warn: (message) => warn(printable(message)),
    }
    let failures = 0
    try {
      for (const path of operands) {
        for await (const outcome of isFolder(path)
          ? checkFolder(path, checking)
          : checkFile(path, options, checking)) {
          failures += Number('error' in outcome)
          await report(outcome, options.json)
        }
      }
    } finally {
      await (await network)?.close()
    }
    return failures > 0 ? 1 : 0
  },
}

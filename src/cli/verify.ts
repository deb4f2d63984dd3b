import type { Fetcher } from '../client/fetcher.ts'
import { codeOf } from '../errors.ts'
import { FolderView, unknownSelection } from '../folder/view.ts'
import { isSigningKey } from '../format/account/did-key.ts'
import { isDid, parseAccount, parseDid } from '../format/account/parse.ts'
import { isUnderAnotherKey, verifyCommit } from '../format/account/signature.ts'
import { checkCommit, type Verified, verified } from '../format/api.ts'
import { formatCid } from '../format/bytes/cid.ts'
import { printable, quote } from '../format/bytes/text.ts'
import { FORMATS } from '../format/codecs/formats.ts'
import { ArgumentError, FormatError, messageOf } from '../format/errors.ts'
import type { Commit } from '../format/repo/commit.ts'
import { jsonLine } from '../format/repo/record.ts'
import { normalizeCollections, Selection } from '../format/repo/selection.ts'
import { tallyOf } from '../format/repo/tally.ts'
import { readingSelection, warn } from './advice.ts'
import { COLLECTION_FLAG, type Command, LIMIT_SETTINGS, NETWORK_SETTINGS } from './command.ts'
import { isFolder, type OpenFile, print, readingFile } from './io.ts'
import { openFetcher } from './network.ts'
import { Progress } from './progress.ts'
import { count, explain, InputError, table } from './report.ts'

interface Options {
  currentKey: Fetcher['currentKey']
  selection: Selection
  key: string | undefined
  offline: boolean
  did: string | undefined
  /** The key under which a folder saved the file. */
  savedUnder?: string | null
}

/** A file to check, and what is known of it. */
interface Subject extends Pick<Options, 'did' | 'savedUnder'> {
  path: string
  collections: string[] | undefined
  isInFolder: boolean
}

async function* subjectsOf(
  operands: string[],
  named: string[],
  did: string | undefined,
): AsyncGenerator<Subject, void> {
  for (const path of operands) {
    if (!isFolder(path)) {
      yield { path, collections: named, did, isInFolder: false }
      continue
    }
    const view = await FolderView.open(path, named, warn)
    try {
      let isEmpty = true
      for await (const file of view.files()) {
        if (did !== undefined && did !== file.did) continue
        isEmpty = false
        yield { ...file, savedUnder: file.key, isInFolder: true }
      }
      if (isEmpty)
        throw new Error(`${quote(path)} holds no file${did === undefined ? 's' : ` of ${did}`} to verify`)
    } finally {
      view.close()
    }
  }
}

type Row = [label: string, value: string]

/** What was checked of the signature, and the key that held. */
interface Signed {
  rows: Row[]
  signedBy?: string
}

async function checkUnderCurrentKey(commit: Commit, { currentKey, savedUnder }: Options): Promise<Signed> {
  const hint = savedUnder ? `. The folder saved it under ${savedUnder}` : ''
  const { key, source } = await currentKey(commit.did).catch((cause: unknown) => {
    const advice = 'give the key with --key, or leave the signature unchecked with --offline'
    throw new Error(
      `the records are sound, but the key of ${commit.did} was not found (${explain(cause)}): ${advice}${hint}`,
      { cause },
    )
  })
  await verifyCommit(commit, key).catch((error: unknown) => {
    if (!isUnderAnotherKey(error)) throw error
    const advice =
      'If the account has changed its key since this archive was made, give the old one with --key'
    throw new FormatError('InvalidSignature', `${messageOf(error)}. ${advice}${hint}`)
  })
  return {
    signedBy: key,
    rows: [['checked', `the signature, under ${key}, the account's current key at ${source}`]],
  }
}

async function checkSignature(commit: Commit | undefined, options: Options): Promise<Signed> {
  const { key, offline } = options
  if (!commit && !offline) {
    throw new FormatError(
      'NoCommit',
      'the archive has no signed commit, so it has no signature, and anyone could have made it. To check only that it is intact, give --offline',
    )
  }
  if (!commit) {
    const rows: Row[] = [
      [
        'not checked',
        'authorship: the archive has no commit, so it has no signature, and proves integrity only',
      ],
      ['not checked', "completeness: nothing ties these records to an account's repo"],
    ]
    return { rows }
  }
  if (offline)
    return {
      rows: [
        ['not checked', 'the signature (--offline), so nothing shows that this account made the archive'],
      ],
    }
  if (key === undefined) return checkUnderCurrentKey(commit, options)
  await verifyCommit(commit, key)
  return {
    signedBy: key,
    rows: [
      ['checked', `the signature, under ${key}, from --key`],
      ['not checked', "that this key is the account's"],
    ],
  }
}

async function check(
  { archive, compression }: OpenFile,
  options: Options,
): Promise<{ rows: Row[]; result: Verified }> {
  const { commit, format } = archive
  const { selection } = options
  await checkCommit(commit, { did: options.did })
  const tally = await tallyOf(archive.entries(selection))
  const { records } = tally
  const rows: Row[] = [['format', FORMATS[format].label + (compression ? `, under ${compression}` : '')]]
  if (commit) rows.push(['account', commit.did], ['commit', `${commit.cid}, rev ${commit.rev ?? '(none)'}`])
  rows.push([
    'checked',
    `${count(records, 'record')}, by their hashes, through a canonical tree to root ${formatCid(archive.root)}`,
  ])
  if (commit) rows.push(['checked', `that no record of ${selection.label} is left out`])
  if (options.did !== undefined)
    rows.push([
      'checked',
      `that it is the account ${options.savedUnder === undefined ? 'in --did' : 'that its name says'}`,
    ])
  const signed = await checkSignature(commit, options)
  rows.push(...signed.rows)
  if (!selection.all) rows.push(['not checked', 'that any other collection is there'])
  if (commit) rows.push(['not checked', "that this is the account's latest commit"])
  rows.push(['not checked', 'that the records are valid for their lexicons'])
  return { rows, result: verified(archive, signed.signedBy, tally) }
}

/** The rest of a line, for one file of many. */
function briefly({ records, signedBy }: Verified): string {
  return `, ${count(records, 'record')}, ${signedBy === undefined ? 'signature not checked' : `signed by ${signedBy}`}\n`
}

export const verify: Command = {
  usage: 'verify FILE|DIR... [--key DID_KEY | --offline] [--did DID] [--json]',
  summary:
    "Check an archive's structure and root, and its signature under the key that its DID resolves to.\n" +
    'Of a synced folder, check every file, as the slice that the folder knows it to be.',
  operands: [1, Infinity],
  flags: {
    key: { value: 'DID_KEY', help: 'Check the signature under this key, with no look-up' },
    offline: { value: '', help: 'Do not check the signature, and accept an archive that has none' },
    did: { value: 'DID', help: 'Fail unless the archive is of this account' },
    json: { value: '', help: 'Print a line of JSON for each file' },
    collection: {
      ...COLLECTION_FLAG,
      help: 'Check a slice: all of this collection has to be there; repeatable',
    },
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'verify repo.star-lite.zst',
    'verify follows.car --collection app.bsky.graph.follow --offline',
    'verify repos',
  ],
  async run({ operands, config, has, value, values }) {
    const key = value('key')?.trim()
    if (key !== undefined && has('offline')) throw new ArgumentError('give --key or --offline, not both')
    if (key !== undefined && !isSigningKey(key)) {
      throw new ArgumentError(`--key takes a k256 or p256 did:key, not ${quote(key, 100)}`)
    }
    const did = has('did') ? parseAccount(String(value('did'))) : undefined
    if (did !== undefined && !isDid(did))
      throw new ArgumentError(`--did takes a DID, not the handle ${quote(did, 100)}`)
    const named = normalizeCollections(values('collection'))
    // One fetcher for all the files, so that a directory that is down is given up.
    let network: Promise<Fetcher> | undefined
    const currentKey: Options['currentKey'] = async (account) =>
      (
        await (network ??= openFetcher(config, undefined, operands.length > 2 || operands.some(isFolder)))
      ).currentKey(parseDid(account))
    let failures = 0
    for await (const { path, collections, isInFolder, ...known } of subjectsOf(operands, named, did)) {
      try {
        if (!collections) throw new Error(unknownSelection(path).message)
        const selection = Selection.ofCollections(collections)
        const options = {
          currentKey,
          key,
          offline: has('offline'),
          selection,
          did: known.did,
          savedUnder: known.savedUnder,
        }
        const use = (file: OpenFile): ReturnType<typeof check> => check(file, options)
        // In a folder, an account with no records in a collection is nothing to warn of.
        const { rows, result } = await (isInFolder
          ? readingFile(path, config, new Progress(), use)
          : readingSelection(path, config, selection, new Progress(), use))
        const labelled = (label: string): string[] =>
          rows.filter((row) => row[0] === label).map((row) => row[1])
        const { commit = null, signedBy = null } = result
        const json = {
          file: path,
          ok: true,
          ...result,
          did: commit?.did ?? null,
          rev: commit?.rev ?? null,
          commit,
          signedBy,
          checked: labelled('checked'),
          notChecked: labelled('not checked'),
        }
        await print(
          has('json')
            ? jsonLine(json)
            : `${printable(path)}: OK${isInFolder ? briefly(result) : `\n${table(rows)}`}`,
        )
      } catch (error) {
        if (error instanceof ArgumentError) throw error
        // Set at once, so that a pipe that closes before the end cannot turn this into a success.
        process.exitCode = 1
        failures++
        const message = error instanceof InputError ? error.reason : explain(error)
        if (has('json'))
          await print(jsonLine({ file: path, ok: false, error: codeOf(error) ?? 'Error', message }))
        else console.error(`${printable(path)}: FAILED: ${message}`)
      }
    }
    await (await network)?.close()
    return failures > 0 ? 1 : 0
  },
}

import type { Config } from '../config/settings.ts'
import { parseDid } from '../format/account/parse.ts'
import { isSigningKey, isUnderAnotherKey, verifyCommit } from '../format/account/signature.ts'
import { formatCid } from '../format/bytes/cid.ts'
import { printable, quote } from '../format/bytes/text.ts'
import { FORMATS } from '../format/codecs/formats.ts'
import { ArgumentError, FormatError, messageOf } from '../format/errors.ts'
import type { Commit } from '../format/repo/commit.ts'
import { Selection } from '../format/repo/selection.ts'
import { tallyOf } from '../format/repo/tally.ts'
import { readingSelection } from './advice.ts'
import { COLLECTION_FLAG, type Command, LIMIT_SETTINGS, NETWORK_SETTINGS } from './command.ts'
import { type OpenFile, print } from './io.ts'
import { withNetwork } from './network.ts'
import { Progress } from './progress.ts'
import { count, explain, InputError, table } from './report.ts'

interface Options {
  config: Config
  selection: Selection
  key: string | undefined
  offline: boolean
}

type Row = [label: string, value: string]

async function checkUnderCurrentKey(commit: Commit, config: Config): Promise<Row> {
  const { key, source } = await withNetwork(config, undefined, (fetcher) =>
    fetcher.currentKey(parseDid(commit.did)),
  ).catch((cause: unknown) => {
    const advice = 'give the key with --key, or leave the signature unchecked with --offline'
    throw new Error(
      `the records are sound, but the key of ${commit.did} was not found (${explain(cause)}): ${advice}`,
      { cause },
    )
  })
  await verifyCommit(commit, key).catch((error: unknown) => {
    if (!isUnderAnotherKey(error)) throw error
    const advice =
      'If the account has changed its key since this archive was made, give the old one with --key'
    throw new FormatError('InvalidSignature', `${messageOf(error)}. ${advice}`)
  })
  return ['checked', `the signature, under ${key}, the account's current key at ${source}`]
}

async function checkSignature(commit: Commit | undefined, { config, key, offline }: Options): Promise<Row[]> {
  if (!commit && !offline) {
    throw new FormatError(
      'NoCommit',
      'the archive has no signed commit, so it has no signature, and anyone could have made it. To check only that it is intact, give --offline',
    )
  }
  if (!commit) {
    return [
      [
        'not checked',
        'authorship: the archive has no commit, so it has no signature, and proves integrity only',
      ],
      ['not checked', "completeness: nothing ties these records to an account's repo"],
    ]
  }
  if (offline)
    return [['not checked', 'the signature (--offline), so nothing shows that this account made the archive']]
  if (key === undefined) return [await checkUnderCurrentKey(commit, config)]
  await verifyCommit(commit, key)
  return [
    ['checked', `the signature, under ${key}, from --key`],
    ['not checked', "that this key is the account's"],
  ]
}

async function check({ archive, compression }: OpenFile, options: Options): Promise<Row[]> {
  const { commit, format } = archive
  const { selection } = options
  const { records } = await tallyOf(archive.entries(selection))
  const rows: Row[] = [['format', FORMATS[format].label + (compression ? `, under ${compression}` : '')]]
  if (commit) rows.push(['account', commit.did], ['commit', `${commit.cid}, rev ${commit.rev ?? '(none)'}`])
  rows.push([
    'checked',
    `${count(records, 'record')}, by their hashes, through a canonical tree to root ${formatCid(archive.root)}`,
  ])
  if (commit) rows.push(['checked', `that no record of ${selection.label} is left out`])
  rows.push(...(await checkSignature(commit, options)))
  if (!selection.all) rows.push(['not checked', 'that any other collection is there'])
  if (commit) rows.push(['not checked', "that this is the account's latest commit"])
  rows.push(['not checked', 'that the records are valid for their lexicons'])
  return rows
}

export const verify: Command = {
  usage: 'verify FILE... [--key DID_KEY | --offline]',
  summary: "Check an archive's structure and root, and its signature under the key that its DID resolves to.",
  operands: [1, Infinity],
  flags: {
    key: { value: 'DID_KEY', help: 'Check the signature under this key, with no look-up' },
    offline: { value: '', help: 'Do not check the signature, and accept an archive that has none' },
    collection: {
      ...COLLECTION_FLAG,
      help: 'Check a slice: all of this collection has to be there; repeatable',
    },
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: ['verify repo.star-lite.zst', 'verify follows.car --collection app.bsky.graph.follow --offline'],
  async run({ operands, config, has, value, values }) {
    const key = value('key')?.trim()
    if (key !== undefined && has('offline')) throw new ArgumentError('give --key or --offline, not both')
    if (key !== undefined && !isSigningKey(key)) {
      throw new ArgumentError(`--key takes a k256 or p256 did:key, not ${quote(key, 100)}`)
    }
    const options = { config, key, offline: has('offline') }
    let failures = 0
    for (const path of operands) {
      const selection = Selection.ofCollections(values('collection'))
      try {
        const rows = await readingSelection(path, config, selection, new Progress(), (file) =>
          check(file, { ...options, selection }),
        )
        await print(`${printable(path)}: OK\n${table(rows)}`)
      } catch (error) {
        if (error instanceof ArgumentError) throw error
        // Set at once, so that a pipe that closes before the end cannot turn this into a success.
        process.exitCode = 1
        failures++
        console.error(
          `${printable(path)}: FAILED: ${error instanceof InputError ? error.reason : explain(error)}`,
        )
      }
    }
    return failures > 0 ? 1 : 0
  },
}

import { statSync } from 'node:fs'
import { isValidNsid } from '@atproto/syntax'
import { LIMIT_OPTIONS } from '../runtime/config/options.ts'
import type { Config } from '../runtime/config/settings.ts'
import { headingOf } from '../runtime/files/saved-repo.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { quote } from '../format/bytes/text.ts'
import { parseFileName } from '../format/codecs/formats.ts'
import { provenEntries } from '../format/codecs/star-lite/writer.ts'
import { ArgumentError } from '../format/errors.ts'
import { requireAccount } from '../format/repo/commit.ts'
import { entriesInRange, type Range, RANGE_OPTIONS, rangeIn } from '../format/repo/range.ts'
import { recordLines } from '../format/repo/record-lines.ts'
import { Selection } from '../format/repo/selection.ts'
import { selectedArchive } from '../format/segments/reader.ts'
import { readingSelection, sliceAdvice, warn, warnOfEmpty, withSliceAdvice } from './advice.ts'
import { catFolder, type Query } from './cat-folder.ts'
import type { Command } from './command.ts'
import { isFolder, type OpenFile, print, readingFile, STANDARD_STREAM } from './io.ts'
import { Progress } from './progress.ts'
import { explain } from './report.ts'

/** Whether the last of several arguments is one more file. A collection can have any name, even an existing file's. */
async function isSource(operand: string): Promise<boolean> {
  if (operand === STANDARD_STREAM) return true
  if (/^at:\/\//i.test(operand.trim())) return false
  const couldBeKey: boolean = isValidNsid(operand.split('/', 1)[0])
  const { format, compression } = parseFileName(operand)
  if (format && (compression || !couldBeKey)) return true
  try {
    const stats = statSync(operand)
    if (!stats.isFile()) return !couldBeKey
    return (format !== undefined && stats.size > 0) || (await headingOf(operand)) !== undefined
  } catch {
    return false
  }
}

function queryOf(wanted: string, collections: string[], range: Range | undefined): Query {
  const uri = /^at:\/\/[^/]*\/?([^?#]*)/i.exec(wanted.trim())
  const key = uri ? uri[1] : wanted
  if (key && collections.length > 0)
    throw new ArgumentError('name a collection as an argument or with --collection, not both')
  const [collection] = key.split('/', 1)
  const rkey = key.slice(collection.length + 1)
  if (rkey && range)
    throw new ArgumentError('--limit, --after and --reverse take a collection, and not one record')
  const path = rkey ? [collection, rkey] : [collection]
  return {
    account: uri ? parseAccount(wanted) : undefined,
    collections: key ? [collection] : Selection.ofCollections(collections).names,
    key: rkey ? key : undefined,
    range,
    selection: () => (key ? Selection.ofPath(path) : Selection.ofCollections(collections)),
  }
}

/** Returns whether it has printed anything. */
async function catFile(file: string, query: Query, config: Config, isOnlySource: boolean): Promise<boolean> {
  const { account, range } = query
  const selection = query.selection()
  let found = false
  let gaps = false
  const progress = new Progress(!process.stdout.isTTY)
  const read = async (opened: OpenFile): Promise<void> => {
    const byIndex =
      selection.all && !range ? undefined : await selectedArchive(opened.indexed, selection, range)
    const { archive, keys } = byIndex ?? { archive: opened.archive, keys: selection }
    const { commit, format } = archive
    if (account && isDid(account) && commit) {
      if (commit.did !== account && !isOnlySource) return
      requireAccount(commit, account)
    }
    // STAR-L0 declares what it leaves out, so such a gap is no damage.
    const acceptGap = (): boolean => (gaps = selection.all && format === 'star-l0')
    const entries = range ? entriesInRange(archive, keys, range) : provenEntries(archive, keys, acceptGap)
    for await (const batch of entries) {
      found = true
      await print(recordLines(batch, commit?.did))
    }
  }
  const warnsOfEmpty = isOnlySource && query.key === undefined && !range
  await (warnsOfEmpty
    ? readingSelection(file, config, selection, progress, read)
    : readingFile(file, config, progress, read).catch((error: unknown) =>
        withSliceAdvice(error, file, config),
      ))
  if (account && !isDid(account)) warn(`nothing has checked that the archive is that of ${account}`)
  if (gaps) {
    const subject = isOnlySource ? 'the archive' : quote(file)
    warn(
      `${subject} is a slice, so these are not all of the repo's records. ${await sliceAdvice(file, config)}`,
    )
  }
  return found
}

export const cat: Command = {
  usage: 'cat FILE|DIR... [COLLECTION[/RKEY] | AT_URI]',
  summary:
    "Print records as JSON lines of did, key, collection, rkey, uri, cid and value, in atproto's JSON form.\n" +
    'Of a synced folder it prints those of every active account.\n' +
    'A record that JSON cannot show faithfully gets error and raw in place of value. The signature is not checked.',
  operands: [1, Infinity],
  options: ['collections', ...RANGE_OPTIONS, ...LIMIT_OPTIONS],
  examples: [
    'cat repo.star-lite.zst app.bsky.feed.post',
    'cat repo.star-lite.zst app.bsky.feed.post --reverse --limit 20',
    'cat repo.car app.bsky.actor.profile/self',
    'cat repos --collection app.bsky.graph.follow',
  ],
  async run({ operands, options }) {
    const sources = [...operands]
    const wanted = sources.length > 1 && !(await isSource(sources[sources.length - 1])) ? sources.pop() : ''
    const query = queryOf(wanted ?? '', options.collections, rangeIn(options))
    let found = false
    let failed = false
    const fail = (error: unknown): void => {
      if (error instanceof ArgumentError) throw error
      // Set at once, so that a pipe that closes before the end cannot turn this into a success.
      process.exitCode = 1
      failed = true
      console.error(`star-lite: ${explain(error)}`)
    }
    for (const source of sources) {
      const printing = isFolder(source)
        ? catFolder(source, query, options, fail)
        : catFile(source, query, options, sources.length === 1)
      found = (await printing.catch(fail)) === true || found
    }
    if (failed) return 1
    const holder =
      sources.length > 1 ? 'the archives have' : isFolder(sources[0]) ? 'the folder has' : 'the archive has'
    if (query.key !== undefined && !found) throw new Error(`${holder} no record ${quote(query.key)}`)
    const { range } = query
    if (!found && (range ? range.after === undefined : sources.length > 1)) warnOfEmpty(query.collections, [])
    return 0
  },
}

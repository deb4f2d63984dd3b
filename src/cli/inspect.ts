import { LIMIT_OPTIONS } from '../runtime/config/options.ts'
import { verified } from '../format/api.ts'
import { count, formatSize, printable } from '../format/bytes/text.ts'
import { FORMATS } from '../format/codecs/formats.ts'
import { Selection } from '../format/repo/selection.ts'
import { survey } from '../format/repo/survey.ts'
import { tallyOf } from '../format/repo/tally.ts'
import { readingSelection } from './advice.ts'
import type { Command } from './command.ts'
import { printAccounts } from './inspect-folder.ts'
import { isFolder, print } from './io.ts'
import { Progress } from './progress.ts'
import { table } from './report.ts'

export const inspect: Command = {
  usage: 'inspect FILE|DIR [--json]',
  summary:
    "Show an archive's commit, collections and sizes. Hashes are checked on the way; the signature is not.\n" +
    'Of a synced folder, show a table of the accounts. Of a backup, also its date, its earlier versions and its blobs.',
  operands: [1, 1],
  options: ['json', 'collections', ...LIMIT_OPTIONS],
  examples: ['inspect repo.star-lite.zst', 'inspect repo.car --json', 'inspect repos'],
  async run({ operands: [path], options }) {
    const selection = Selection.ofCollections(options.collections)
    if (isFolder(path)) return printAccounts(path, selection.names, options, options.json)
    const facts = await readingSelection(
      path,
      options,
      selection,
      new Progress(),
      async ({ archive, compression, sizes }) => {
        const { tally, partial, complete } = selection.all
          ? await survey(archive)
          : { tally: await tallyOf(archive.entries(selection)), partial: true, complete: undefined }
        const { format, commit, root, records, collections } = verified(archive, undefined, tally)
        const { did = null, rev = null, cid = null, version = null } = commit ?? {}
        return {
          format,
          compression: compression ?? null,
          slice: partial || !commit,
          did,
          rev,
          commit: cid,
          version,
          root,
          records,
          collections,
          complete: complete ?? (commit ? Object.keys(collections) : []),
          sizes: sizes(),
        }
      },
    )
    if (options.json) {
      await print(`${JSON.stringify(facts, null, 2).split('\n').map(printable).join('\n')}\n`)
      return 0
    }
    const { file, decoded } = facts.sizes
    const summary = table([
      [
        'format',
        FORMATS[facts.format].label +
          (facts.slice
            ? `, ${facts.format === 'car' && selection.all ? 'partial: a slice, a diff or a cut download' : 'a slice'}`
            : ''),
      ],
      [
        'size',
        formatSize(file) +
          (facts.compression ? ` under ${facts.compression}, ${formatSize(decoded)} decoded` : ''),
      ],
      ['account', facts.did ?? '(no commit)'],
      ['rev', facts.rev ?? '(none)'],
      [
        'commit',
        facts.commit ? `${facts.commit}, version ${facts.version}, signature not checked` : '(none)',
      ],
      ['root', facts.root],
      ['records', facts.records.toLocaleString('en')],
    ])
    const collections = Object.entries(facts.collections).map(
      ([name, { records, bytes }]): [string, string] => [
        printable(name),
        `${count(records, 'record').padStart(17)}  ${formatSize(bytes).padStart(10)}${!facts.slice ? '' : facts.complete.includes(name) ? '  complete' : '  not proven complete'}`,
      ],
    )
    await print(`${printable(path)}\n${summary}${collections.length > 0 ? `\n${table(collections)}` : ''}`)
    return 0
  },
}

import { statSync } from 'node:fs'
import { mkdir } from 'node:fs/promises'
import { join, sep } from 'node:path'
import type { Fetcher } from '../client/fetcher.ts'
import { type SaveOptions, saveRepo } from '../client/save.ts'
import { targetOf } from '../files/output-file.ts'
import { parseAccount } from '../format/account/parse.ts'
import { formatSize, printable } from '../format/bytes/text.ts'
import { fileStem, FORMATS } from '../format/codecs/formats.ts'
import { FormatError } from '../format/errors.ts'
import { Selection } from '../format/repo/selection.ts'
import { rejectionOf } from '../upstream/rejection.ts'
import { retryOnce } from '../upstream/retry.ts'
import { warnOfEmpty } from './advice.ts'
import {
  COLLECTION_FLAG,
  type Command,
  GATEWAY_FLAG,
  gatewayOf,
  LIMIT_SETTINGS,
  NETWORK_SETTINGS,
} from './command.ts'
import { refuseTerminal, save, STANDARD_STREAM, unsignedNote } from './io.ts'
import { withNetwork } from './network.ts'
import { Progress } from './progress.ts'

/** The output as a folder, if it is one or ends like one. */
function folderOf(output: string | undefined): string | undefined {
  if (output === undefined || output === STANDARD_STREAM) return undefined
  return output.endsWith('/') ||
    output.endsWith(sep) ||
    statSync(output, { throwIfNoEntry: false })?.isDirectory()
    ? output
    : undefined
}

export const get: Command = {
  usage: 'get <did|handle> [-o FILE] [--gateway URL]',
  summary:
    'Download a repo from its PDS or through a gateway, and verify it here either way.\nIf FILE holds an earlier version of the account, only what has changed is fetched.',
  operands: [1, 1],
  flags: {
    output: {
      value: 'FILE',
      short: 'o',
      help: 'A file, whose ending picks the format; a folder; or - for stdout (default: DID@REV.star-lite.zst)',
    },
    to: { value: 'FORMAT', help: 'star-lite, car or star-l0, with .zst or .gz if wanted' },
    gateway: GATEWAY_FLAG,
    collection: COLLECTION_FLAG,
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'get alice.example.com',
    'get https://bsky.app/profile/alice.example.com -o alice.car',
    'get alice.example.com --gateway http://127.0.0.1:3000 --collection app.bsky.graph.follow -o follows.car',
  ],
  async run({ operands, config, value, values }) {
    const account = parseAccount(operands[0])
    const selection = Selection.ofCollections(values('collection'))
    const others = selection.watchOthers()
    const folder = folderOf(value('output'))
    const output = folder === undefined ? value('output') : undefined
    const toStdout = output === STANDARD_STREAM
    refuseTerminal(output)
    const fallback = output === undefined ? 'star-lite.zst' : toStdout ? 'star-lite' : undefined
    const target = targetOf(output ?? '', value('to') ?? fallback)
    const suffix = `.${FORMATS[target.format].extension}${target.coding === 'zstd' ? '.zst' : target.coding === 'gzip' ? '.gz' : ''}`
    const progress = new Progress()
    const note = unsignedNote(selection, target)

    let saved = ''
    const write: SaveOptions['write'] = async (chunks, commit) => {
      if (folder !== undefined) await mkdir(folder, { recursive: true })
      saved = await save(
        chunks,
        output ?? join(folder ?? '', fileStem(commit, selection.names) + suffix),
        target,
        progress,
      )
    }
    const watch: SaveOptions['watch'] = (body, length) => progress.watch(body, 'fetching', length)
    const attempt = async (fetcher: Fetcher): Promise<string> => {
      const options = { selection, target, earlier: toStdout ? undefined : output, write, watch }
      const { outcome, received, commit, signedBy } = await fetcher.withAccount(
        account,
        undefined,
        (session) => saveRepo(fetcher, session, options),
      )
      const done = {
        downloaded: saved,
        patched: `${saved} from a diff of ${formatSize(received)}`,
        unchanged: `${printable(output ?? '')} is current`,
      }[outcome]
      const proof = `${note ? 'cut from a repo that was signed by' : 'verified under'} ${signedBy}${note}`
      return `${done}: ${selection.label} of ${commit.did} at rev ${commit.rev ?? '(none)'}, ${proof}`
    }
    const judge = (error: unknown): never => {
      throw error instanceof FormatError ? rejectionOf(error, `the repo of ${account}`) : error
    }
    const fetching = withNetwork(config, gatewayOf(value), (fetcher) =>
      retryOnce(
        () => attempt(fetcher).catch(judge),
        () => !toStdout,
      ),
    )
    const summary = await progress.during('waiting for the repo', fetching)
    warnOfEmpty(selection, others)
    console.error(summary)
    return 0
  },
}

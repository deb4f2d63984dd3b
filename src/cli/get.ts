import { mkdir } from 'node:fs/promises'
import { join, sep } from 'node:path'
import type { Output } from '../engine/client/save.ts'
import { LIMIT_OPTIONS, NETWORK_OPTIONS } from '../runtime/config/options.ts'
import { targetOf } from '../runtime/files/output-file.ts'
import { parseAccount } from '../format/account/parse.ts'
import { formatSize, printable } from '../format/bytes/text.ts'
import { fileStem, FORMATS } from '../format/codecs/formats.ts'
import { Selection } from '../format/repo/selection.ts'
import { warn, warnOfEmpty } from './advice.ts'
import type { Command } from './command.ts'
import { isFolder, print, refuseTerminal, STANDARD_STREAM, unsignedNote } from './io.ts'
import { withNetwork } from './network.ts'
import { Progress } from './progress.ts'

/** The output as a folder, if it is one or ends like one. */
function folderOf(output: string | undefined): string | undefined {
  if (output === undefined || output === STANDARD_STREAM) return undefined
  return output.endsWith('/') || output.endsWith(sep) || isFolder(output) ? output : undefined
}

export const get: Command = {
  usage: 'get <did|handle> [-o FILE] [--gateway URL] [--force]',
  summary:
    'Download a repo from its PDS or through a gateway, and verify it here either way.\nIf FILE holds an earlier version of the account, only what has changed is fetched.\n' +
    'If it holds an archive that the download does not supersede, that is first set aside beside it.',
  operands: [1, 1],
  options: ['output', 'to', 'gateway', 'collections', 'force', ...NETWORK_OPTIONS, ...LIMIT_OPTIONS],
  examples: [
    'get alice.example.com',
    'get https://bsky.app/profile/alice.example.com -o alice.car',
    'get alice.example.com --gateway http://127.0.0.1:3000 --collection app.bsky.graph.follow -o follows.car',
  ],
  async run({ operands, options }) {
    const account = parseAccount(operands[0])
    const selection = Selection.ofCollections(options.collections)
    const folder = folderOf(options.output)
    const output = folder === undefined ? options.output : undefined
    const toStdout = output === STANDARD_STREAM
    refuseTerminal(output)
    const fallback = output === undefined ? 'star-lite.zst' : toStdout ? 'star-lite' : undefined
    const target = targetOf(output ?? '', options.to ?? fallback)
    const suffix = `.${FORMATS[target.format].extension}${target.coding === 'zstd' ? '.zst' : target.coding === 'gzip' ? '.gz' : ''}`
    const progress = new Progress()
    const note = unsignedNote(selection, target)

    let path = output ?? ''
    const pathOf = async (commit: Parameters<typeof fileStem>[0]): Promise<string> => {
      if (folder !== undefined) await mkdir(folder, { recursive: true })
      return (path = join(folder ?? '', fileStem(commit, selection.names) + suffix))
    }
    const destination: Output = toStdout ? { send: print } : output === undefined ? { pathOf } : { path }
    const saving = withNetwork(options, options.gateway, async (fetcher) =>
      (await import('../engine/client/save.ts')).saveRepo(fetcher, account, {
        collections: selection.names,
        target,
        output: destination,
        force: options.force,
        watch: (body, length) => progress.watch(body, 'fetching', length),
      }),
    )
    const { downloaded, contents, size } = await progress.during('waiting for the repo', saving)
    const { outcome, received, commit, signedBy, warning } = downloaded
    const wrote = `wrote ${toStdout ? 'standard output' : printable(path)} (${formatSize(size)})`
    const done = {
      downloaded: wrote,
      patched: `${wrote} from a diff of ${formatSize(received)}`,
      unchanged: `${printable(path)} is current`,
    }[outcome]
    const proof = `${note ? 'cut from a repo that was signed by' : 'verified under'} ${signedBy}${note}`
    if (warning !== undefined) warn(warning)
    warnOfEmpty(contents.empty, contents.others)
    console.error(`${done}: ${selection.label} of ${commit.did} at rev ${commit.rev ?? '(none)'}, ${proof}`)
    return 0
  },
}

import { LIMIT_OPTIONS } from '../runtime/config/options.ts'
import { NODE } from '../runtime/files/api.ts'
import { refuseSlicingInPlace, targetOf } from '../runtime/files/output-file.ts'
import { writePieces } from '../runtime/files/pieces.ts'
import { openIndexed } from '../runtime/files/segmented-file.ts'
import { type Base, blameBase } from '../format/changes/base.ts'
import { baseOf } from '../format/changes/read.ts'
import { Selection } from '../format/repo/selection.ts'
import type { Workspace } from '../format/spill/workspace.ts'
import { readingSelection } from './advice.ts'
import type { Command } from './command.ts'
import {
  chunksOfFile,
  type OpenFile,
  refuseTerminal,
  refuseTwoStandardInputs,
  save,
  STANDARD_STREAM,
  unsignedNote,
} from './io.ts'
import { Progress } from './progress.ts'

async function openBase(path: string, workspace: Workspace): Promise<Base> {
  const indexed = path === STANDARD_STREAM ? undefined : await openIndexed(path, workspace).catch(blameBase)
  return baseOf(chunksOfFile(path), workspace, NODE.decompress, { indexed })
}

export const convert: Command = {
  usage: 'convert IN OUT [--to FORMAT] [--base OLD]',
  summary:
    'Convert between CAR, STAR-lite and STAR-L0, checking every hash but not the signature.\n' +
    'IN is known by its bytes, OUT by its ending: .car, .star-lite or .star, then .zst or .gz if wanted.\n' +
    '- is stdin or stdout.',
  operands: [2, 2],
  options: ['to', 'base', 'collections', ...LIMIT_OPTIONS],
  examples: [
    'convert repo.star-lite.zst repo.car',
    'convert diff.car new.star-lite.zst --base old.star-lite.zst',
    "convert repo.car - --to star-l0 --collection 'app.bsky.graph.*'",
  ],
  async run({ operands: [input, output], options }) {
    refuseTerminal(output)
    const target = targetOf(output, options.to)
    const selection = Selection.ofCollections(options.collections)
    const base = options.base
    refuseTwoStandardInputs(input, base)
    for (const path of output === STANDARD_STREAM ? [] : [input, base ?? input]) {
      refuseSlicingInPlace(path === STANDARD_STREAM ? 0 : path, output, selection)
    }
    const progress = new Progress()
    const write = async ({ archive }: OpenFile): Promise<string> => {
      await archive.complete(selection)
      return save(writePieces(archive, target, selection), output, target, progress)
    }
    const baseIn = base === undefined ? undefined : (workspace: Workspace) => openBase(base, workspace)
    const saved = await readingSelection(input, options, selection, progress, write, baseIn)
    if (process.stderr.isTTY && output !== STANDARD_STREAM)
      console.error(saved + unsignedNote(selection, target))
    return 0
  },
}

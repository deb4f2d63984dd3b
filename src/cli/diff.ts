import { LIMIT_OPTIONS } from '../runtime/config/options.ts'
import { NODE } from '../runtime/files/api.ts'
import { openIndexed } from '../runtime/files/segmented-file.ts'
import { type Base, blameBase } from '../format/changes/base.ts'
import { changeLines } from '../format/changes/compare.ts'
import { baseOf, changesSince } from '../format/changes/read.ts'
import { Selection } from '../format/repo/selection.ts'
import type { Workspace } from '../format/spill/workspace.ts'
import { readingSelection } from './advice.ts'
import type { Command } from './command.ts'
import { chunksOfFile, type OpenFile, print, refuseTwoStandardInputs, STANDARD_STREAM } from './io.ts'
import { Progress } from './progress.ts'

export const diff: Command = {
  usage: 'diff OLD NEW',
  summary:
    "Print what changed as JSON lines, in key order: cat's line with action (create, update or delete), did and rev.\n" +
    'NEW is an archive, or a diff as getRepo?since= gives it. Every hash is checked, but not the signature.',
  operands: [2, 2],
  options: ['collections', ...LIMIT_OPTIONS],
  examples: [
    'diff monday.star-lite.zst friday.star-lite.zst',
    'diff old.car diff.car --collection app.bsky.graph.follow',
  ],
  async run({ operands: [old, next], options }) {
    refuseTwoStandardInputs(old, next)
    const selection = Selection.ofCollections(options.collections)
    let base: Base
    const printChanges = async ({ archive }: OpenFile): Promise<void> => {
      for await (const changes of changesSince(base, archive, selection)) await print(changeLines(changes))
    }
    const baseIn = async (workspace: Workspace): Promise<Base> => {
      // The index is what shows damage to the header of a segmented file.
      if (old !== STANDARD_STREAM) await openIndexed(old, workspace).catch(blameBase)
      return (base = baseOf(chunksOfFile(old), workspace, NODE.decompress, { compared: selection }))
    }
    await readingSelection(
      next,
      options,
      selection,
      new Progress(!process.stdout.isTTY),
      printChanges,
      baseIn,
    )
    return 0
  },
}

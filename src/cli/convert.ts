import { refuseSlicingInPlace, targetOf } from '../files/output-file.ts'
import { Selection } from '../format/repo/selection.ts'
import { readingSelection } from './advice.ts'
import { COLLECTION_FLAG, type Command, LIMIT_SETTINGS } from './command.ts'
import { refuseTerminal, save, STANDARD_STREAM, unsignedNote } from './io.ts'
import { Progress } from './progress.ts'

export const convert: Command = {
  usage: 'convert IN OUT [--to FORMAT]',
  summary:
    'Convert between CAR, STAR-lite and STAR-L0, checking every hash but not the signature.\n' +
    'IN is known by its bytes, OUT by its ending: .car, .star-lite or .star, then .zst or .gz if wanted.\n' +
    '- is stdin or stdout.',
  operands: [2, 2],
  flags: {
    to: { value: 'FORMAT', help: "star-lite, car or star-l0, whatever OUT's name; .zst or .gz may follow" },
    collection: COLLECTION_FLAG,
  },
  settings: LIMIT_SETTINGS,
  examples: [
    'convert repo.star-lite.zst repo.car',
    "convert repo.car - --to star-l0 --collection 'app.bsky.graph.*'",
  ],
  async run({ operands: [input, output], config, value, values }) {
    refuseTerminal(output)
    const target = targetOf(output, value('to'))
    const selection = Selection.ofCollections(values('collection'))
    if (output !== STANDARD_STREAM)
      refuseSlicingInPlace(input === STANDARD_STREAM ? 0 : input, output, selection)
    const progress = new Progress()
    const saved = await readingSelection(input, config, selection, progress, ({ archive }) =>
      save(archive, selection, output, target, progress),
    )
    if (process.stderr.isTTY && output !== STANDARD_STREAM)
      console.error(saved + unsignedNote(selection, target))
    return 0
  },
}

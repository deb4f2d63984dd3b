import { printable } from '../../format/bytes/text.ts'
import { fileStem, FORMAT_NAMES, FORMATS, parseFileName, partLabel } from '../../format/codecs/formats.ts'
import type { FormatName, Verified } from '../../format/index.ts'
import { normalizeCollections } from '../../format/repo/selection.ts'
import type { Checked } from './check.ts'
import type { ChosenFile } from './chosen-files.ts'
import { collectionList } from './collection-list.ts'
import { byId, element } from './dom.ts'
import { saveBlob } from './downloads.ts'
import { Failure, unreadableFile } from './failure.ts'
import type { PageState } from './state.ts'
import { newRegion, Status, type Wording } from './status.ts'
import { Verifier } from './verifier.ts'

const SIGNATURE_LOST =
  'A slice in STAR-lite has no commit, so the new file proves neither who wrote these records nor that none is missing. STAR-L0 and CAR keep that proof.'

/** Titles that name the file. */
export function wordingFor(file: File): Wording {
  const name = printable(file.name)
  return {
    doing: `Checking ${name}…`,
    failed: `${name} could not be checked`,
    failedCheck: `${name} failed the check`,
    notARepo: `${name} is not a repo that this page can read`,
  }
}

/** A browser refuses to read a file that has changed since it was chosen. */
async function requireReadable({ file, isFolder }: ChosenFile): Promise<void> {
  if (isFolder)
    throw new Failure('NotARepo', 'this is a folder: drop the files in it, or give it to "star-lite verify"')
  await file
    .slice(0, 1)
    .arrayBuffer()
    .catch(() => Promise.reject(unreadableFile()))
}

function convert(
  status: Status,
  file: File,
  { commit }: Verified,
  collections: string[],
  to: FormatName,
): Promise<void> {
  return status.run({ doing: 'Converting…', failed: 'The conversion failed' }, async (work) => {
    const result = await Verifier.once(work, 'convert', file, to, collections)
    const part = normalizeCollections(collections)
    const name = `${commit ? fileStem(commit, part) : parseFileName(file.name).stem + partLabel(part)}.${FORMATS[to].extension}`
    const [title, link] = [`Converted to ${FORMATS[to].label}`, saveBlob(result, name)]
    return commit && to === 'star-lite' && part.length > 0
      ? { tone: 'warn', title: `${title}, without the signature`, lines: [SIGNATURE_LOST, link] }
      : { tone: 'good', title, lines: [link] }
  })
}

/** What can be done with a file that has passed. */
function contentOf(
  { number, file }: ChosenFile,
  { result, complete }: Checked,
  named: string[],
): HTMLElement[] {
  const region = newRegion()
  const conversion = new Status(region)
  const formats = complete?.length === 0 ? [] : result.commit ? FORMAT_NAMES : (['star-lite'] as const)
  const buttons = formats.map((to) => {
    const onclick = (): void => void convert(conversion, file, result, complete ?? named, to)
    return element('button', { type: 'button', onclick }, `Convert to ${FORMATS[to].label}`)
  })
  return [
    collectionList(number, result.collections),
    element('div', { className: 'row wrap conversions' }, ...buttons),
    region,
  ]
}

/** The verdict on each file of the state, with its collections and conversions. */
export class FilesView {
  /** So that moving about in a file does not hash all of it again. */
  readonly #passed = new WeakMap<ChosenFile, { options: string; checked: Checked }>()
  #drawn = new AbortController()

  hide(): void {
    this.#drawn.abort()
    byId('file-status').replaceChildren()
  }

  /** Gives the check of each file. They take turns in one worker, so that many files need no more memory than one. */
  show({ files, trust, collections }: PageState): Promise<Checked>[] {
    this.hide()
    const { signal } = (this.#drawn = new AbortController())
    const options = JSON.stringify([trust, collections])
    let verifier: Verifier | undefined
    let showProgress: (share: number) => void
    let turn: Promise<unknown> = Promise.resolve()

    const check = async (chosen: ChosenFile): Promise<Checked> => {
      await requireReadable(chosen)
      signal.throwIfAborted()
      const passed = this.#passed.get(chosen)
      if (passed?.options === options) return passed.checked
      verifier ??= new Verifier({ signal, progress: (share) => showProgress(share) })
      const checked = await verifier.call('checkFile', chosen.file, trust, collections)
      // A key that could not be looked up may be had the next time.
      if (checked.result.signedBy !== undefined) this.#passed.set(chosen, { options, checked })
      return checked
    }

    const checks = files.map((chosen) => {
      const [region, content] = [newRegion(), element('div', {})]
      byId('file-status').append(region, content)
      const before = turn
      const checking = before.then(() => check(chosen))
      turn = checking.catch(() => undefined)
      void new Status(region, content).run(wordingFor(chosen.file), async ({ progress }) => {
        await before
        showProgress = progress
        const checked = await checking
        return {
          ...checked.outcome,
          note: printable(chosen.file.name),
          folded: checked.outcome.tone === 'good' && collections.length === 0,
          draw: () => content.replaceChildren(...contentOf(chosen, checked, collections)),
        }
      })
      return checking
    })
    void turn.then(() => verifier?.close())
    return checks
  }
}

import { printable } from '../format/bytes/text.ts'
import { fileStem, FORMAT_NAMES, FORMATS, parseFileName, partLabel } from '../format/codecs/formats.ts'
import type { FormatName, Verified } from '../format/index.ts'
import { normalizeCollections } from '../format/repo/selection.ts'
import { collectionList } from './collection-list.ts'
import { byId, element } from './dom.ts'
import { saveBlob } from './downloads.ts'
import { Status } from './status.ts'
import { currentTrust, Verifier } from './verifier.ts'

const files: File[] = []

export function droppedFile(number: number): File | undefined {
  return files[number - 1]
}

function numberOf(file: File): number {
  return files.indexOf(file) + 1 || files.push(file)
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

    return { tone: 'good', title: `Converted to ${FORMATS[to].label}`, lines: [saveBlob(result, name)] }
  })
}

/** Checks one file, in a part of the page of its own. */
function showFile(file: File, named: string[]): Status {
  const [first, second] = [1, 2].map(() => element('div', { className: 'status', role: 'status' }))
  const buttons = element('div', { className: 'row wrap conversions' })
  const list = element('div', {})
  const number = numberOf(file)
  const [verification, conversion] = [new Status(first), new Status(second)]
  byId('file-status').append(first, list, buttons, second)
  const name = printable(file.name)
  const wording = {
    doing: `Checking ${name}…`,
    failed: `${name} could not be checked`,
    failedCheck: `${name} failed the check`,
    notARepo: `${name} is not a repo that this page can read`,
  }
  void verification.run(wording, async (work) => {
    const { outcome, result, complete } = await Verifier.once(work, 'checkFile', file, currentTrust(), named)
    list.append(collectionList(number, result.collections))
    const formats = complete?.length === 0 ? [] : result.commit ? FORMAT_NAMES : (['star-lite'] as const)
    for (const to of formats) {
      const onclick = (): void => void convert(conversion, file, result, complete ?? named, to)
      buttons.append(element('button', { type: 'button', onclick }, `Convert to ${FORMATS[to].label}`))
    }
    return { ...outcome, note: name, folded: outcome.tone === 'good' && named.length === 0 }
  })
  return verification
}

/** The drop zone. A file is read from the disk as a stream, and goes nowhere. `onFiles` is told the numbers of new ones. */
export function setUpLocalFile(onFiles: (numbers: number[]) => void): void {
  const input = byId<HTMLInputElement>('file')
  const slice = byId<HTMLInputElement>('slice')
  let shown: Status[] = []

  const verify = (): void => {
    for (const status of shown) status.clear()
    byId('file-status').replaceChildren()
    const collections = slice.value.split(/[\s,]+/).filter(Boolean)
    shown = Array.from(input.files ?? [], (file) => showFile(file, collections))
  }

  const take = (): void => {
    verify()
    onFiles(Array.from(input.files ?? [], numberOf))
  }

  input.addEventListener('change', take)
  for (const each of [slice, byId('key')]) each.addEventListener('change', verify)
  // The whole page takes the drop: a file that missed the zone would make the browser leave.
  const hasFiles = (event: DragEvent): boolean => event.dataTransfer?.types.includes('Files') ?? false
  document.addEventListener('dragover', (event) => {
    if (!hasFiles(event)) return
    event.preventDefault()
    byId('drop').classList.add('dragging')
  })
  document.addEventListener('dragleave', () => byId('drop').classList.remove('dragging'))
  document.addEventListener('drop', (event) => {
    if (!hasFiles(event)) return
    event.preventDefault()
    byId('drop').classList.remove('dragging')
    input.files = event.dataTransfer?.files ?? null
    byId('drop').scrollIntoView({ block: 'nearest' })
    take()
  })
}

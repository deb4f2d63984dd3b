import { fileStem, FORMAT_NAMES, FORMATS, parseFileName } from '../format/formats.ts'
import { convertRepo, type FormatName, type Verified } from '../format/index.ts'
import { formatSize } from '../format/text.ts'
import { check } from './check.ts'
import { byId, element } from './dom.ts'
import { Status } from './status.ts'

/** The drop zone. A file is read from the disk as a stream, and goes nowhere. */
export function setUpLocalFile(): void {
  const input = byId<HTMLInputElement>('file')
  const slice = byId<HTMLInputElement>('slice')
  const buttons = byId('conversions')
  const verification = new Status('file-status')
  const conversion = new Status('convert-status')
  let lastResult = ''

  const convert = (file: File, { commit }: Verified, collections: string[], to: FormatName): Promise<void> =>
    conversion.run('Converting…', 'The conversion failed', async ({ watch }) => {
      const parts: Blob[] = []
      for await (const chunk of watch(convertRepo(watch(file.stream(), file.size), { to, collections }))) {
        parts.push(new Blob([chunk as BlobPart]))
      }
      const result = new Blob(parts, { type: FORMATS[to].mediaType })
      const name = `${commit ? fileStem(commit) : parseFileName(file.name).stem}.${FORMATS[to].extension}`
      URL.revokeObjectURL(lastResult)
      lastResult = URL.createObjectURL(result)
      const link = element('a', { href: lastResult, download: name }, `${name} (${formatSize(result.size)})`)
      link.click()
      return { tone: 'good', title: `Converted to ${FORMATS[to].label}`, lines: [link] }
    })

  const verify = (file = input.files?.[0]): void => {
    if (!file) return
    buttons.hidden = true
    conversion.clear()
    void verification.run(
      `Checking ${file.name}…`,
      `${file.name} failed the check`,
      async ({ signal, watch }) => {
        const collections = slice.value.split(/[\s,]+/).filter(Boolean)
        const { outcome, result } = await check(watch(file.stream(), file.size), { collections }, signal)
        signal.throwIfAborted()
        const formats = result.commit ? FORMAT_NAMES : (['star-lite'] as const)
        buttons.replaceChildren(
          ...formats.map((to) =>
            element(
              'button',
              { type: 'button', onclick: () => void convert(file, result, collections, to) },
              `Convert to ${FORMATS[to].label}`,
            ),
          ),
        )
        buttons.hidden = false
        return outcome
      },
    )
  }

  for (const each of [input, slice, byId('key')]) each.addEventListener('change', () => verify())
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
    verify()
  })
}

// The drop zone. A file is read from the disk as a stream, and goes nowhere.
import { byId } from './dom.ts'

/** One choice of a file. The same file, chosen again, may have changed, and so is another. */
export interface ChosenFile {
  number: number
  file: File
  isFolder: boolean
}

const chosen = new Map<number, ChosenFile>()
/** The history outlasts a reload, and its numbers must not come to mean other files. */
const FIRST_NUMBER = Date.now()

export function chosenFile(number: number): ChosenFile | undefined {
  return chosen.get(number)
}

function keep(file: File, isFolder = false): number {
  const number = FIRST_NUMBER + chosen.size
  chosen.set(number, { number, file, isFolder })
  return number
}

/** `onChosen` is told the numbers of the files, of which there is at least one. */
export function setUpDropZone(onChosen: (numbers: number[]) => void): void {
  const input = byId<HTMLInputElement>('file')
  input.addEventListener('change', () => {
    const numbers = Array.from(input.files ?? [], (file) => keep(file))
    // A browser reports no change when the file that the input holds is chosen again.
    input.value = ''
    if (numbers.length > 0) onChosen(numbers)
  })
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
    const numbers = Array.from(event.dataTransfer?.items ?? []).flatMap((item) => {
      const file = item.getAsFile()
      return file ? keep(file, item.webkitGetAsEntry()?.isDirectory) : []
    })
    if (numbers.length > 0) onChosen(numbers)
  })
}

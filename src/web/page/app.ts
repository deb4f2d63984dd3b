// The URL says what is shown. Every way of going somewhere changes the URL, and then draws the whole page from it.
import { setUpDropZone } from './chosen-files.ts'
import { byId } from './dom.ts'
import { FilesView } from './files-view.ts'
import { showFolder } from './folder-view.ts'
import { isOfFolder } from './gateway.ts'
import { keepScrollPositions, pushUrl, replaceUrl, restorePosition } from './history.ts'
import { watchMirror } from './mirror-view.ts'
import { currentPlace, hrefOf, hrefOfFiles, textOf } from './place.ts'
import { RecordsView } from './records-view.ts'
import { RepoView } from './repo-view.ts'
import { currentState, lacksFile, type PageState } from './state.ts'
import { Status } from './status.ts'
import { SOURCE } from './verifier.ts'

if (isOfFolder(SOURCE)) showFolder()
const TITLE = document.title
const input = byId<HTMLInputElement>('account')
const lookup = new Status('lookup-status')
const repo = new RepoView(lookup)
const records = new RecordsView()
const files = new FilesView()

async function draw(state: PageState): Promise<void> {
  const { source, path } = state.place
  input.value = typeof source === 'string' ? textOf(state.place) : ''
  document.body.classList.toggle('reading', source !== undefined)
  const checks = files.show(state)
  if (source !== undefined && path.length > 0) return records.show(state, checks[0])
  records.hide()
  if (typeof source === 'string') await repo.show(source)
  else await Promise.allSettled(checks)
}

async function drawUrl(): Promise<void> {
  repo.hide()
  lookup.clear()
  document.title = TITLE
  let state: PageState
  try {
    state = currentState()
  } catch (error) {
    records.hide()
    files.hide()
    return lookup.run({ doing: '', failed: 'That cannot be opened' }, () => Promise.reject(error as Error))
  }
  return draw(state)
}

function arrive(): void {
  scrollTo(0, 0)
  void restorePosition(drawUrl())
  if (byId('browse').hidden && byId('file-status').hasChildNodes()) byId('drop-title').focus()
}

function go(href: string): void {
  pushUrl(href)
  arrive()
}

byId('lookup').addEventListener('submit', (event) => {
  event.preventDefault()
  // A look-up is answered afresh, and never from the records that are held.
  records.hide()
  go(`?${new URLSearchParams({ account: input.value.trim() })}`)
})
document.addEventListener('click', (event) => {
  const link = (event.target as Element).closest<HTMLAnchorElement>('a.place')
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return
  event.preventDefault()
  go(link.href)
})
addEventListener('popstate', arrive)
// A verdict holds only for the options that it was reached with.
for (const option of ['key', 'slice'])
  byId(option).addEventListener('change', () => (byId('repo').hidden ? void drawUrl() : repo.dropVerdict()))
setUpDropZone((numbers) => {
  if (!lacksFile() || numbers.length > 1) return go(hrefOfFiles(numbers))
  // The reader goes on from where they were before a reload.
  replaceUrl(hrefOf({ ...currentPlace(), source: numbers[0] }))
  arrive()
})
keepScrollPositions()
arrive()
if (SOURCE === 'mirror') watchMirror()

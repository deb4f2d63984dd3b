// The URL says what is shown. Every way of going somewhere changes the URL, and then shows it.
import { byId } from './dom.ts'
import { droppedFile, setUpLocalFile } from './local-file.ts'
import { currentPlace, hrefOf, type Place, textOf } from './place.ts'
import { RecordsView } from './records-view.ts'
import { RepoView } from './repo-view.ts'
import { Status } from './status.ts'

const TITLE = document.title
const input = byId<HTMLInputElement>('account')
const lookup = new Status('lookup-status')
const repo = new RepoView(lookup)
const records = new RecordsView()
/** The URL is of a place in a file that the page does not have, as after a reload. */
let lacksFile = false

function showUrl(): void {
  repo.hide()
  document.title = TITLE
  scrollTo(0, 0)
  void lookup.run({ doing: '', failed: 'That cannot be opened' }, () => {
    try {
      show(currentPlace())
      return Promise.resolve(undefined)
    } catch (error) {
      records.hide()
      return Promise.reject(error as Error)
    }
  })
}

function show(place: Place): void {
  const { source, path } = place
  const found = typeof source === 'number' ? droppedFile(source) : source
  input.value = typeof source === 'string' ? textOf(place) : ''
  document.body.classList.toggle('reading', source !== undefined)
  lacksFile = typeof source === 'number' && !found
  if (lacksFile) throw new Error('a file is kept only while the page is open, so drop it again')
  if (found !== undefined && path.length > 0) return void records.show(place, found)
  records.hide()
  if (typeof found === 'string') void repo.show(found)
  else if (found) byId('drop-title').focus()
}

function go(href: string): void {
  if (new URL(href, location.href).href !== location.href) history.pushState(null, '', href)
  showUrl()
}

/** Goes on from a place whose file was lacking. A reload starts the numbers again, so the file may now have another. */
function resumeIn(dropped: number[]): void {
  if (!lacksFile || dropped.length === 0) return
  const place = currentPlace()
  const source = dropped.find((number) => number === place.source) ?? dropped[0]
  history.replaceState(null, '', hrefOf({ ...place, source }))
  showUrl()
}

byId('lookup').addEventListener('submit', (event) => {
  event.preventDefault()
  go(`?${new URLSearchParams({ account: input.value.trim() })}`)
})
document.addEventListener('click', (event) => {
  const link = (event.target as Element).closest<HTMLAnchorElement>('a.place')
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return
  event.preventDefault()
  go(link.href)
})
// The views are drawn too late for the browser to put the scroll bar back.
history.scrollRestoration = 'manual'
addEventListener('popstate', showUrl)
byId('key').addEventListener('change', () => byId('browse').hidden || showUrl())
setUpLocalFile(resumeIn)
showUrl()

// The URL says what is shown. Every way of going somewhere changes the URL, and then shows it.
import { byId } from './dom.ts'
import { droppedFile, setUpLocalFile } from './local-file.ts'
import { currentPlace, type Place, textOf } from './place.ts'
import { RecordsView } from './records-view.ts'
import { RepoView } from './repo-view.ts'
import { Status } from './status.ts'

const input = byId<HTMLInputElement>('account')
const lookup = new Status('lookup-status')
const repo = new RepoView(lookup)
const records = new RecordsView()

function showUrl(): void {
  repo.hide()
  void lookup.run('', 'That did not work', () => {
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
  if (typeof source === 'number' && !found)
    throw new Error('a file is kept only while the page is open, so drop it again')
  if (found !== undefined && path.length > 0) return void records.show(place, found)
  records.hide()
  if (typeof found === 'string') void repo.show(found)
}

function go(href: string): void {
  if (new URL(href, location.href).href !== location.href) history.pushState(null, '', href)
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
addEventListener('popstate', showUrl)
byId('key').addEventListener('change', () => byId('browse').hidden || showUrl())
setUpLocalFile()
showUrl()

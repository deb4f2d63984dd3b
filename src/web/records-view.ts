import { printable } from '../format/bytes/text.ts'
import { fileStem } from '../format/codecs/formats.ts'
import { byId, element } from './dom.ts'
import { saveBlob, sliceDownloads } from './downloads.ts'
import { jsonView } from './json-view.ts'
import { hrefOf, linkTo, type Place } from './place.ts'
import { RecordList } from './record-list.ts'
import { Status } from './status.ts'
import { currentTrust, Verifier } from './verifier.ts'

interface Loaded {
  /** Its source, path and key, to know it again. */
  id: string
  verifier: Verifier
  rev: string | undefined
  did: string | undefined
  /** The search that the list shows. */
  query?: string
  scrollTop?: number
}

/** A collection or one record. Nothing is shown until all of its proof has held. */
export class RecordsView {
  readonly #status = new Status('browse-status')
  readonly #list = new RecordList()
  readonly #search = byId<HTMLInputElement>('search')
  #loaded: Loaded | undefined
  #place: Place | undefined

  constructor() {
    this.#search.addEventListener('input', () => {
      if (!this.#place) return
      this.#place = { ...this.#place, query: this.#search.value }
      history.replaceState(null, '', hrefOf(this.#place))
      void this.#draw()
    })
    byId('export').addEventListener('click', () => void this.#export())
  }

  hide(): void {
    byId('browse').hidden = true
    this.#status.clear()
    this.#loaded = this.#place = undefined
  }

  /** `source` is the place's account or file. A record of the collection that is loaded needs no second proof. */
  async show(place: Place, source: string | File): Promise<void> {
    const { path } = place
    const trust = currentTrust()
    const idOf = (part: string[]): string => JSON.stringify([place.source, part, trust])
    if (this.#loaded && !byId('collection').hidden) this.#loaded.scrollTop = byId('records').scrollTop
    this.#place = place
    byId('collection').hidden = byId('record').hidden = true
    byId('browse').hidden = false
    const crumbs = path.map((_, depth) =>
      linkTo(
        { source: place.source, path: path.slice(0, depth) },
        printable(path[depth - 1] ?? (typeof source === 'string' ? source : source.name)),
      ),
    )
    byId('crumbs').replaceChildren(...crumbs.flatMap((link) => [link, ' / ']))
    byId('browse-title').textContent = printable(path.at(-1) ?? '')
    byId('browse-title').focus()

    if (![idOf(path), idOf(path.slice(0, 1))].includes(this.#loaded?.id ?? '')) {
      this.#loaded = undefined
      byId('rows').replaceChildren()
      byId('record').replaceChildren()
      await this.#status.run(
        'Fetching the proof and checking it…',
        'This failed the check, so no record is shown',
        async (work) => {
          const verifier = new Verifier(work)
          const { outcome, did, rev } = await verifier.call('open', source, path, trust)
          this.#loaded = { id: idOf(path), verifier, did, rev }
          return outcome
        },
      )
    }
    await this.#draw()
  }

  async #draw(): Promise<void> {
    const [loaded, place] = [this.#loaded, this.#place]
    if (!loaded || !place) return
    const { source, path, query = '' } = place
    const [collection, rkey] = path
    if (rkey !== undefined) {
      const line = await loaded.verifier.call('line', rkey)
      if (place !== this.#place) return
      const shown = document.createDocumentFragment()
      for (const part of line === undefined ? ['There is no such record.'] : jsonView(line))
        shown.append(part)
      byId('record').replaceChildren(shown)
      byId('record').hidden = false
      return
    }
    if (this.#search.value !== query) this.#search.value = query
    byId('slice-downloads').replaceChildren(
      ...(typeof source === 'string' && loaded.did ? sliceDownloads(loaded.did, collection) : []),
    )
    byId('collection').hidden = false
    if (loaded.query === query) {
      byId('records').scrollTop = loaded.scrollTop ?? 0
      return this.#list.draw()
    }
    loaded.query = query
    byId('matches').textContent = 'Searching…'
    const count = await loaded.verifier.call('search', query)
    if (loaded.query !== query) return
    byId('matches').textContent = `${count.toLocaleString('en')} ${query ? 'found' : 'in all'}, newest first`
    await this.#list.show(count, async (start, end) =>
      (await loaded.verifier.call('rows', start, end)).map(({ rkey, when, preview }) =>
        linkTo(
          { source, path: [collection, rkey] },
          element('span', { className: 'hint' }, `${when} ${printable(rkey)}`),
          element('span', {}, preview),
        ),
      ),
    )
  }

  async #export(): Promise<void> {
    const [loaded, place] = [this.#loaded, this.#place]
    if (!loaded || !place) return
    const part = [place.path[0], ...(place.query ? ['search', place.query] : [])]
    saveBlob(
      await loaded.verifier.call('exported'),
      `${fileStem({ did: loaded.did ?? 'records', rev: loaded.rev }, part)}.jsonl`,
    )
  }
}

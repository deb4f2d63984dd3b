import { printable } from '../../format/bytes/text.ts'
import { fileStem } from '../../format/codecs/formats.ts'
import type { Checked } from './check.ts'
import { byId, element } from './dom.ts'
import { downloadsOf, saveBlob } from './downloads.ts'
import { wordingFor } from './files-view.ts'
import type { Trust } from './gateway.ts'
import { checkedName, knownName } from './handles.ts'
import { pushUrl, replaceUrl } from './history.ts'
import { hrefOf, linkTo, type Place } from './place.ts'
import { recordCard, type Shelf } from './record-card.ts'
import { PAGE_SIZE } from './record-fields.ts'
import { RecordList } from './record-list.ts'
import type { PageState } from './state.ts'
import { type Shown, Status } from './status.ts'
import { Verifier } from './verifier.ts'

interface Loaded {
  /** Its source, path and options, to know it again. */
  id: string
  verifier: Verifier
  shelf: Shelf
  rev: string | undefined
  /** Whether its verdict came with no warning. */
  isVerified: boolean
  /** There while only so many of the collection's newest records have been fetched. */
  part?: { newest: number; total: number; fetch(this: void, newest: number | undefined): Promise<Shown> }
  /** The URL of the search and the page that the list holds. */
  listed?: string
}

const WORDING = {
  doing: 'Fetching the proof and checking it…',
  failed: 'This could not be checked, so no record is shown',
  failedCheck: 'This failed the check, so no record is shown',
}

/** How many of the newest records the place needs. A search needs them all. */
function newestFor({ query = '', page = 1 }: Place): number | undefined {
  return query.trim() ? undefined : page * PAGE_SIZE
}

/** A collection or one record. No record is shown until its proof has held. */
export class RecordsView {
  readonly #status = new Status('browse-status', byId('proven'))
  readonly #list = new RecordList((page) => void this.#turnTo(page))
  readonly #search = byId<HTMLInputElement>('search')
  readonly #everywhere = byId<HTMLInputElement>('everywhere')
  #loaded: Loaded | undefined
  #place: Place | undefined
  /** Ends when the last fetch of older records has. */
  #extending: Promise<void> = Promise.resolve()

  constructor() {
    for (const input of [this.#search, this.#everywhere]) input.addEventListener('input', () => this.#find())
    byId('export').addEventListener('click', () => void this.#export())
  }

  hide(): void {
    byId('browse').hidden = true
    this.#status.clear()
    this.#loaded = this.#place = undefined
  }

  /** `fileCheck` is the check of the whole of the place's file. A file that fails it shows no records. */
  async show({ place, files, trust, collections }: PageState, fileCheck?: Promise<Checked>): Promise<void> {
    const { path } = place
    const source = files.at(0)?.file ?? String(place.source)
    const idOf = (part: string[]): string => JSON.stringify([place.source, part, trust, collections])
    this.#place = place
    byId('collection').hidden = byId('record').hidden = byId('in-file').hidden = true
    byId('browse').hidden = false
    this.#name(place, typeof source === 'string' ? knownName(source) : source.name)
    byId('browse-title').focus()

    const isHeld = await this.#holds(idOf, path, fileCheck)
    if (place !== this.#place) return
    if (!isHeld) await this.#load(idOf(path), place, source, trust, fileCheck)
    const loaded = this.#loaded
    if (!loaded || place !== this.#place) return
    const { did } = loaded.shelf
    const account = typeof source === 'string' && did !== undefined
    byId('in-file').hidden = account
    if (account) {
      void checkedName(source, did).then((name) => {
        if (this.#place && loaded.id === this.#loaded?.id) this.#name(this.#place, name)
      })
    }
    if (path.length > 1) return this.#drawRecord(loaded, place)

    this.#search.value = place.query ?? ''
    this.#everywhere.checked = place.everywhere ?? false
    byId('slice-box').hidden = !account
    byId('slice-downloads').replaceChildren(...(account ? downloadsOf(did, path[0]) : []))
    byId('collection').hidden = false
    // Coming back from a record, the reader goes on from where they were.
    if (loaded.listed === hrefOf(place)) this.#list.focus()
    else await this.#drawList(place)
  }

  /** A record of the collection that is loaded needs no second proof. One that is not in it may be newer. */
  async #holds(
    idOf: (path: string[]) => string,
    path: string[],
    fileCheck?: Promise<Checked>,
  ): Promise<boolean> {
    const loaded = this.#loaded
    if (!loaded || ![idOf(path), idOf(path.slice(0, 1))].includes(loaded.id)) {
      this.#status.clear()
      this.#loaded = undefined
      return false
    }
    const [{ status }] = await Promise.allSettled([fileCheck])
    if (status === 'rejected') return false
    return path.length === 1 || (await loaded.verifier.call('line', path[1])) !== undefined
  }

  #load(
    id: string,
    place: Place,
    source: string | File,
    trust: Trust,
    fileCheck?: Promise<Checked>,
  ): Promise<void> {
    const { path } = place
    this.#loaded = undefined
    // The calls of a worker that has been ended never settle.
    this.#extending = Promise.resolve()
    this.#list.clear()
    byId('record').replaceChildren()
    return this.#status.run(typeof source === 'string' ? WORDING : wordingFor(source), async (work) => {
      await fileCheck
      work.signal.throwIfAborted()
      const verifier = new Verifier(work)
      const lineOf = (rkey: string): Promise<string | undefined> => verifier.call('line', rkey)
      const fetch = async (newest: number | undefined): Promise<Shown> => {
        const { outcome, did, rev, total } = await verifier.call('open', source, path, trust, newest)
        const shelf = { source: place.source as string | number, did, collection: path[0], lineOf }
        const isVerified = outcome.tone === 'good'
        const part = newest !== undefined && total !== undefined ? { newest, total, fetch } : undefined
        const draw = (): void => void (this.#loaded = { id, verifier, shelf, rev, isVerified, part })
        return typeof source === 'string'
          ? { ...outcome, note: isVerified ? 'in this browser' : undefined, folded: isVerified, draw }
          : { ...outcome, note: printable(source.name), folded: !outcome.hasWarning, draw }
      }
      return fetch(newestFor(place))
    })
  }

  /** Resolves to what is loaded once that has so many of the newest records, or all of one version. */
  async #loadedWith(newest: number | undefined): Promise<Loaded | undefined> {
    const extend = async (): Promise<void> => {
      const loaded = this.#loaded
      if (!loaded?.part || (newest ?? Infinity) <= loaded.part.newest) return
      await this.#status.continue(
        WORDING,
        loaded.part.fetch(newest && Math.max(newest, 2 * loaded.part.newest)),
      )
      // Only a fetch that has worked replaces what is loaded. The verdict says why this one has not.
      if (this.#loaded === loaded) this.#loaded = undefined
    }
    await (this.#extending = this.#extending.then(extend))
    return this.#loaded
  }

  /** `owner` is the name of the account or the file. */
  #name({ source, path }: Place, owner: string): void {
    const names = [owner, ...path].map(printable)
    const crumbs = path.map((_, depth) => linkTo({ source, path: path.slice(0, depth) }, names[depth]))
    byId('crumbs').replaceChildren(...crumbs.flatMap((link) => [link, ' / ']))
    byId('browse-title').textContent = names[path.length]
    document.title = names.toReversed().join(' · ')
  }

  async #drawRecord({ verifier, shelf, isVerified }: Loaded, place: Place): Promise<void> {
    const reading = await verifier.call('reading', place.path[1])
    if (place !== this.#place) return
    const where = typeof place.source === 'number' ? ' in this file' : isVerified ? '' : ' in this copy'
    const absent = `There is no such record${where}.`
    byId('record').replaceChildren(reading ? recordCard(reading, shelf, 'alone') : element('p', {}, absent))
    byId('record').hidden = false
  }

  async #drawList(place: Place): Promise<void> {
    const { query = '', everywhere = false, page = 1 } = place
    if (this.#loaded) this.#loaded.listed = undefined
    byId('matches').textContent = query.trim() ? 'Searching…' : 'Loading…'
    const loaded = await this.#loadedWith(newestFor(place))
    if (!loaded || place !== this.#place) return
    const { verifier, shelf } = loaded
    const { did = '', source } = shelf
    const owners = [did, String(source), knownName(did).replace('@', '')]
    const found = await verifier.call('search', { query, everywhere, owners })
    const count = loaded.part?.total ?? found
    if (place !== this.#place) return
    await this.#list.show(count, page, async (start, end) =>
      (await verifier.call('rows', start, end)).map((reading) => recordCard(reading, shelf, 'listed')),
    )
    if (place !== this.#place) return
    const what = query.trim() ? 'found' : count === 1 ? 'record' : 'records'
    byId('matches').textContent = `${count.toLocaleString('en')} ${what}${count > 1 ? ', newest first' : ''}`
    loaded.listed = hrefOf(place)
  }

  #find(): void {
    if (!this.#loaded || !this.#place) return
    this.#place = { ...this.#place, query: this.#search.value, everywhere: this.#everywhere.checked, page: 1 }
    replaceUrl(hrefOf(this.#place))
    void this.#drawList(this.#place)
  }

  async #turnTo(page: number): Promise<void> {
    if (!this.#loaded || !this.#place) return
    this.#place = { ...this.#place, page }
    pushUrl(hrefOf(this.#place))
    await this.#drawList(this.#place)
    this.#list.focus()
  }

  async #export(): Promise<void> {
    const place = this.#place
    const loaded = await this.#loadedWith(undefined)
    if (!loaded || !place || place.path !== this.#place?.path) return
    // They may be of a later version than the list.
    if (loaded.listed === undefined) await this.#drawList(place)
    const part = [place.path[0], ...(place.query ? ['search', place.query] : [])]
    saveBlob(
      await loaded.verifier.call('exported'),
      `${fileStem({ did: loaded.shelf.did ?? 'records', rev: loaded.rev }, part)}.jsonl`,
    )
  }
}

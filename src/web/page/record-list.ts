import { ArrowKeys } from './arrow-keys.ts'
import { byId, element } from './dom.ts'
import { PAGE_SIZE } from './record-fields.ts'

/** A list of any length, a page at a time. */
export class RecordList {
  readonly #list = byId('rows')
  readonly #number = byId<HTMLInputElement>('page')
  readonly #keys = new ArrowKeys(this.#list)
  #page = 1
  #pages = 1
  #draws = 0

  /** `turnTo` is told of the page that the user asks for, counted from 1. */
  constructor(turnTo: (page: number) => void) {
    // A second press may come before the first one's page is drawn.
    const step = (by: number): void => {
      const page = this.#page + by
      if (page >= 1 && page <= this.#pages) turnTo((this.#page = page))
    }
    byId('newer').addEventListener('click', () => step(-1))
    byId('older').addEventListener('click', () => step(1))
    byId('pages').addEventListener('submit', (event) => event.preventDefault())
    this.#number.addEventListener('change', () =>
      turnTo(Math.max(parseInt(this.#number.value.replaceAll(',', '')) || 1, 1)),
    )
  }

  clear(): void {
    this.#draws++
    this.#list.replaceChildren()
    byId('pages').hidden = true
  }

  /** A page past the end is the last page. */
  async show(
    count: number,
    wanted: number,
    itemsOf: (start: number, end: number) => Promise<HTMLElement[]>,
  ): Promise<void> {
    const draw = ++this.#draws
    const pages = Math.max(Math.ceil(count / PAGE_SIZE), 1)
    const page = Math.min(wanted, pages)
    this.#page = page
    this.#pages = pages
    const start = (page - 1) * PAGE_SIZE
    const items = await itemsOf(start, start + PAGE_SIZE)
    if (draw !== this.#draws) return
    this.#list.replaceChildren(
      ...items.map((item, index) =>
        element('li', { ariaPosInSet: String(start + index + 1), ariaSetSize: String(count) }, item),
      ),
    )
    this.#number.value = String(page)
    byId('page-count').textContent = `of ${pages.toLocaleString('en')}`
    byId<HTMLButtonElement>('newer').disabled = page === 1
    byId<HTMLButtonElement>('older').disabled = page === pages
    byId('pages').hidden = pages === 1
  }

  /** Focuses the record that last had the focus, or on a new page the first. */
  focus(): void {
    this.#keys.resume()
  }
}

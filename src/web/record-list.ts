import { byId, element } from './dom.ts'

const ROW_HEIGHT = 64
const OVERSCAN = 6
/** Browsers lay out nothing much taller. A longer list moves faster than its scroll bar. */
const MAX_HEIGHT = 8_000_000

/** A list of any length that draws only the rows in view. */
export class RecordList {
  readonly #box = byId('records')
  readonly #list = byId('rows')
  readonly #drawn = new Map<number, HTMLElement>()
  #count = 0
  #itemsOf: ((start: number, end: number) => Promise<HTMLElement[]>) | undefined
  #draws = 0

  constructor() {
    this.#box.addEventListener('scroll', () => void this.draw())
    addEventListener('resize', () => void this.draw())
  }

  show(count: number, itemsOf: (start: number, end: number) => Promise<HTMLElement[]>): Promise<void> {
    this.#count = count
    this.#itemsOf = itemsOf
    this.#drawn.clear()
    this.#list.replaceChildren()
    this.#list.style.height = `${Math.min(count * ROW_HEIGHT, MAX_HEIGHT)}px`
    this.#box.scrollTop = 0
    return this.draw()
  }

  /** Rows that stay in view are left in place, so that the focus stays too. */
  async draw(): Promise<void> {
    const { scrollTop, scrollHeight, clientHeight } = this.#box
    if (clientHeight === 0 || !this.#itemsOf) return
    const draw = ++this.#draws
    const top =
      (scrollTop * Math.max(this.#count * ROW_HEIGHT - clientHeight, 0)) /
      Math.max(scrollHeight - clientHeight, 1)
    const start = Math.max(Math.floor(top / ROW_HEIGHT) - OVERSCAN, 0)
    const end = Math.min(Math.ceil((top + clientHeight) / ROW_HEIGHT) + OVERSCAN, this.#count)
    const items = await this.#itemsOf(start, end)
    if (draw !== this.#draws) return
    for (const [index, row] of this.#drawn) {
      if (index >= start && index < end) continue
      row.remove()
      this.#drawn.delete(index)
    }
    for (let index = start + items.length - 1; index >= start; index--) {
      let row = this.#drawn.get(index)
      if (!row) {
        row = element(
          'li',
          { ariaPosInSet: String(index + 1), ariaSetSize: String(this.#count) },
          items[index - start],
        )
        this.#list.insertBefore(row, this.#drawn.get(index + 1) ?? null)
        this.#drawn.set(index, row)
      }
      row.style.top = `${scrollTop - top + index * ROW_HEIGHT}px`
    }
  }
}

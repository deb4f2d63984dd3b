const CONTROLS = 'a[href], button'

/**
 * Makes a list one stop for Tab, however long it is. Up, Down, Home and End move between its items, and Left and
 * Right between the links and buttons of an item.
 */
export class ArrowKeys {
  readonly #list: HTMLElement
  #stop: HTMLElement | undefined

  constructor(list: HTMLElement) {
    this.#list = list
    list.addEventListener('focusin', ({ target }) => this.#stopAt(target as HTMLElement))
    list.addEventListener('keydown', (event) => {
      if (event.altKey || event.ctrlKey || event.metaKey || event.shiftKey) return
      const next = this.#after(event.key, event.target as HTMLElement)
      if (!next) return
      event.preventDefault()
      next.focus()
      next.closest('li')?.scrollIntoView({ block: 'nearest' })
      next.scrollIntoView({ block: 'nearest' })
    })
    // An item may gain links later, as when its JSON is opened.
    new MutationObserver(() => this.#takeIn()).observe(list, { childList: true, subtree: true })
  }

  /** Puts the focus back where it last was in the list. */
  resume(): void {
    this.#takeIn()
    this.#stop?.focus({ preventScroll: true })
    this.#stop?.scrollIntoView({ block: 'center' })
  }

  #takeIn(): void {
    const controls = Array.from(this.#list.querySelectorAll<HTMLElement>(CONTROLS))
    if (!this.#stop?.isConnected) this.#stop = controls[0]
    for (const control of controls) control.tabIndex = control === this.#stop ? 0 : -1
  }

  #stopAt(control: HTMLElement): void {
    if (this.#stop) this.#stop.tabIndex = -1
    this.#stop = control
    control.tabIndex = 0
  }

  #after(key: string, from: HTMLElement): HTMLElement | undefined {
    const item = from.closest('li')
    const controlsOf = (each?: Element | null): HTMLElement[] =>
      Array.from(each?.querySelectorAll<HTMLElement>(CONTROLS) ?? [])
    if (key === 'ArrowLeft' || key === 'ArrowRight') {
      const controls = controlsOf(item)
      return controls[controls.indexOf(from) + (key === 'ArrowLeft' ? -1 : 1)]
    }
    const items: Record<string, Element | null | undefined> = {
      ArrowUp: item?.previousElementSibling,
      ArrowDown: item?.nextElementSibling,
      Home: this.#list.firstElementChild,
      End: this.#list.lastElementChild,
    }
    return controlsOf(items[key])[0]
  }
}

// The views are drawn too late for the browser to put the scroll bar back, so each entry of the history keeps its own.

/** Browsers limit how often an entry may be replaced. */
const SAVE_DELAY_MS = 200

let timer: ReturnType<typeof setTimeout> | undefined
/** The drawing that is under way. Until it ends, the page is too short for its position to mean anything. */
let drawing: Promise<void> | undefined

function savePosition(): void {
  clearTimeout(timer)
  if (!drawing) history.replaceState({ scrollY }, '')
}

export function keepScrollPositions(): void {
  history.scrollRestoration = 'manual'
  addEventListener('scroll', () => {
    clearTimeout(timer)
    timer = setTimeout(savePosition, SAVE_DELAY_MS)
  })
  addEventListener('beforeunload', savePosition)
}

export function pushUrl(href: string): void {
  if (new URL(href, location.href).href === location.href) return replaceUrl(href)
  savePosition()
  history.pushState(null, '', href)
}

export function replaceUrl(href: string): void {
  history.replaceState(null, '', href)
}

/** Once the page is drawn, scrolls to where the reader left this entry, if they have been here. */
export async function restorePosition(drawn: Promise<void>): Promise<void> {
  const saved = history.state as { scrollY: number } | null
  drawing = drawn
  await drawn
  if (drawing !== drawn) return
  drawing = undefined
  if (saved) scrollTo(0, saved.scrollY)
}

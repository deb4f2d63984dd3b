import { printable } from '../../format/bytes/text.ts'
import { byId, element } from './dom.ts'
import { failureOf, sentence, titleOf } from './failure.ts'

export interface Shown {
  /** `bad` is kept for a failed check. Whatever else went wrong is a `notice`. */
  tone: 'good' | 'warn' | 'bad' | 'notice'
  title: string
  /** Follows the title. Folded, its start is cut to keep to one line. */
  note?: string
  lines: (Node | string)[]
  /** The lines are hidden until the title is pressed. */
  folded?: boolean
  /** Draws what the verdict is about. It is called as the verdict is shown, and never for work that was cancelled. */
  draw?: () => void
}

/** The titles of a piece of work. */
export interface Wording {
  doing: string
  /** For a failure that has no title of its own. */
  failed: string
  failedCheck?: string
  /** Only a file can be no repo at all. From the gateway, that is a failed check. */
  notARepo?: string
}

export interface Work {
  signal: AbortSignal
  progress(this: void, share: number): void
}

function shownFor(error: unknown, wording: Wording): Shown {
  const { failed, failedCheck = 'This repo failed the check', notARepo } = wording
  const failure = failureOf(error)
  const lines = [sentence(printable(failure.message))]
  if (failure.kind === 'NotARepo' && notARepo) return { tone: 'notice', title: notARepo, lines }
  if (failure.kind === 'NotARepo' || failure.kind === 'FailedCheck')
    return { tone: 'bad', title: failedCheck, lines }
  return { tone: 'notice', title: titleOf(failure) ?? failed, lines }
}

function contentOf({ title, note, lines, folded }: Shown): HTMLElement[] {
  const heading = [
    element('strong', {}, title),
    ...(note ? [' ', element('span', { className: 'note' }, element('bdi', { dir: 'ltr' }, note))] : []),
  ]
  const paragraphs = lines.map((line) => element('p', {}, line))
  return folded
    ? [element('details', {}, element('summary', { className: 'verdict' }, ...heading), ...paragraphs)]
    : [element('div', { className: 'verdict' }, element('span', {}, ...heading)), ...paragraphs]
}

export function newRegion(): HTMLElement {
  return element('div', { className: 'status', role: 'status' })
}

/**
 * A live region that shows one piece of work at a time: new work cancels the old. `content` is what the work is about,
 * and is hidden unless the latest work has succeeded.
 */
export class Status {
  readonly #region: HTMLElement
  readonly #content: HTMLElement | undefined
  #current = new AbortController()

  constructor(region: string | HTMLElement, content?: HTMLElement) {
    this.#content = content
    this.#region = typeof region === 'string' ? byId(region) : region
  }

  clear(): void {
    this.#current.abort()
    this.#show('')
  }

  async run(wording: Wording, task: (work: Work) => Promise<Shown | undefined>): Promise<void> {
    this.#current.abort()
    const { signal } = (this.#current = new AbortController())
    const bar = element('progress', { ariaLabel: wording.doing })
    this.#show('', wording.doing, bar)

    await this.#conclude(wording, task({ signal, progress: (share) => (bar.value = share) }), signal)
  }

  /** Goes on with the latest work. Its verdict and its content stay until these new ones take their place. */
  continue(wording: Wording, more: Promise<Shown>): Promise<void> {
    return this.#conclude(wording, more, this.#current.signal)
  }

  async #conclude(wording: Wording, work: Promise<Shown | undefined>, signal: AbortSignal): Promise<void> {
    const shown = await work.catch((error: unknown) => shownFor(error, wording))
    if (signal.aborted) return
    if (shown) this.#show(shown.tone, ...contentOf(shown))
    else this.#show('')
    if (!shown?.draw) return
    shown.draw()
    if (this.#content) this.#content.hidden = false
  }

  #show(tone: Shown['tone'] | '', ...content: (Node | string)[]): void {
    if (this.#content) this.#content.hidden = true
    this.#region.className = `status ${tone}`
    this.#region.replaceChildren(...content)
  }
}

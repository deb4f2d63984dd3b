import type { Outcome } from './check.ts'
import { byId, element } from './dom.ts'
import { inPlainWords } from './gateway.ts'

type Shown = Omit<Outcome, 'lines'> & { lines: (Node | string)[] }

export interface Work {
  signal: AbortSignal
  progress(this: void, share: number): void
}

/** A live region that shows one piece of work at a time: new work cancels the old. */
export class Status {
  readonly #region: HTMLElement
  #current = new AbortController()

  constructor(region: string | HTMLElement) {
    this.#region = typeof region === 'string' ? byId(region) : region
  }

  clear(): void {
    this.#current.abort()
    this.#show('')
  }

  async run(doing: string, failed: string, task: (work: Work) => Promise<Shown | undefined>): Promise<void> {
    this.#current.abort()
    const { signal } = (this.#current = new AbortController())
    const bar = element('progress', { ariaLabel: doing })
    this.#show('', doing, bar)

    const outcome = await task({ signal, progress: (share) => (bar.value = share) }).catch(
      (error: unknown): Shown => ({
        tone: 'bad',
        title: failed,
        lines: [inPlainWords(error)],
      }),
    )
    if (signal.aborted) return
    if (!outcome) return this.#show('')
    this.#show(
      outcome.tone,
      element('strong', {}, outcome.title),
      ...outcome.lines.map((line) => element('p', {}, line)),
    )
  }

  #show(tone: Outcome['tone'] | '', ...content: (Node | string)[]): void {
    this.#region.className = `status ${tone}`
    this.#region.replaceChildren(...content)
  }
}

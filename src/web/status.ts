import { type ByteSource, chunksOf } from '../format/bytes/input.ts'
import { messageOf } from '../format/errors.ts'
import { byId, element } from './dom.ts'

export type Tone = 'good' | 'warn' | 'bad'

export interface Outcome {
  tone: Tone
  title: string
  lines: (Node | string)[]
}

export interface Work {
  signal: AbortSignal
  /** Shows the stream's progress, and leaves the browser time to paint it. */
  watch(this: void, source: ByteSource, total?: number): AsyncIterable<Uint8Array>
}

export function sentence(text: string): string {
  const capital = /^[a-z]+ /.test(text) ? text[0].toUpperCase() + text.slice(1) : text
  return capital.endsWith('.') ? capital : `${capital}.`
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

  async run(
    doing: string,
    failed: string,
    task: (work: Work) => Promise<Outcome | undefined>,
  ): Promise<void> {
    this.#current.abort()
    const { signal } = (this.#current = new AbortController())
    const bar = element('progress', { ariaLabel: doing })
    this.#show('', doing, bar)
    async function* watch(source: ByteSource, total?: number): AsyncGenerator<Uint8Array, void> {
      let done = 0
      let paintedAt = performance.now()
      for await (const chunk of chunksOf(source)) {
        signal.throwIfAborted()
        yield chunk
        done += chunk.length
        if (total) bar.value = done / total
        if (performance.now() - paintedAt < 50) continue
        await new Promise((resolve) => setTimeout(resolve))
        paintedAt = performance.now()
      }
    }
    const outcome = await task({ signal, watch }).catch((error: unknown): Outcome => ({
      tone: 'bad',
      title: failed,
      lines: [sentence(messageOf(error))],
    }))
    if (signal.aborted) return
    if (!outcome) return this.#show('')
    this.#show(
      outcome.tone,
      element('strong', {}, outcome.title),
      ...outcome.lines.map((line) => element('p', {}, line)),
    )
  }

  #show(tone: Tone | '', ...content: (Node | string)[]): void {
    this.#region.className = `status ${tone}`
    this.#region.replaceChildren(...content)
  }
}

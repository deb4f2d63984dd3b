import { every, systemClock } from '../runtime/clock.ts'
import { formatSize } from '../format/bytes/text.ts'

/** Work that is over by then shows nothing. */
const DELAY = 300
const REDRAW = 80
const WIDTH = 24
const SPINNER = '|/-\\'

/** A progress bar on standard error, if that is a terminal. */
export class Progress {
  #drawAfter = systemClock.now() + DELAY
  #shown = false
  readonly enabled: boolean

  constructor(enabled = true) {
    this.enabled = enabled && process.stderr.isTTY && process.env.TERM !== 'dumb'
  }

  async *watch<Chunk extends { length: number }>(
    chunks: AsyncIterable<Chunk>,
    verb: string,
    total?: number,
  ): AsyncGenerator<Chunk, void> {
    let done = 0
    for await (const chunk of chunks) {
      done += chunk.length
      this.#draw(verb, done, total)
      yield chunk
    }
  }

  /** Shows a spinner with the time while `work` runs, whenever no bytes are moving. */
  async during<T>(label: string, work: Promise<T>): Promise<T> {
    const start = systemClock.now()
    const cancel = every(REDRAW, () => {
      const now = systemClock.now()
      if (now < this.#drawAfter + DELAY) return
      this.#show(
        `${SPINNER[Math.floor(now / REDRAW) % SPINNER.length]} ${label} ${Math.floor((now - start) / 1000)} s`,
      )
    })
    try {
      return await work
    } finally {
      cancel()
      this.clear()
    }
  }

  #show(line: string): void {
    if (!this.enabled) return
    this.#shown = true
    process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`)
  }

  clear(): void {
    if (this.#shown) process.stderr.write('\r\x1b[K')
    this.#shown = false
  }

  #draw(verb: string, done: number, total: number | undefined): void {
    const now = systemClock.now()
    if (!this.enabled || now < this.#drawAfter) return
    this.#drawAfter = now + REDRAW
    const share = total ? Math.min(done / total, 1) : undefined
    this.bar(
      share,
      `${share === undefined ? '' : `${Math.floor(share * 100)}% `}${formatSize(done)}`,
      `${verb} `,
      WIDTH,
    )
  }

  /** With no share to go by, a marker runs along the bar. */
  bar(share: number | undefined, after: string, before = '', width = 12): void {
    const bar =
      share === undefined
        ? `${' '.repeat((systemClock.now() / REDRAW) % (width - 2))}<=>`
        : '='.repeat(Math.min(share, 1) * width)
    this.#show(`${before}[${bar.padEnd(width)}] ${after}`)
  }
}

import { element } from './dom.ts'

export interface Bar {
  label: string
  value: number
  amount: string
  best?: boolean
}

/** A bar chart that is also a plain list, so that it reads well aloud. */
export function drawChart(list: HTMLElement, bars: Bar[]): void {
  const longest = Math.max(1, ...bars.map(({ value }) => value))
  list.replaceChildren(
    ...bars.map(({ label, value, amount, best }) => {
      const bar = element('span', { className: 'bar' })
      bar.style.setProperty('--share', String(value / longest))
      const figures = element('span', { className: 'amount' }, amount)
      return element('li', { className: best ? 'best' : '' }, element('span', {}, label), figures, bar)
    }),
  )
}

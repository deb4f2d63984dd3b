import { formatSize } from '../../format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS } from '../../format/codecs/formats.ts'
import { element } from './dom.ts'
import type { Sizes } from './gateway.ts'

/** A bar for each format, the largest first. The chart is also a plain list, so that it reads well aloud. */
export function sizeBars(sizes: Sizes): HTMLElement[] {
  const bars = FORMAT_NAMES.flatMap((name) => [
    { label: FORMATS[name].label, size: sizes[name].identity },
    { label: `${FORMATS[name].label} + zstd`, size: sizes[name].zstd },
  ]).sort((a, b) => b.size - a.size)
  return bars.map(({ label, size }, index) => {
    const bar = element('span', { className: 'bar' })
    bar.style.setProperty('--share', String(size / bars[0].size))
    const amount = `${formatSize(size)} · ${Math.round((100 * size) / sizes.car.identity)}%`
    return element(
      'li',
      { className: index === bars.length - 1 ? 'best' : '' },
      element('span', {}, label),
      element('span', { className: 'amount' }, amount),
      bar,
    )
  })
}

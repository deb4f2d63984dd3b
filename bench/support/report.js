export function figure(value) {
  return Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 4 })
}

export function count(value) {
  return value.toLocaleString('en-US')
}

export function ms(value) {
  return `${figure(value)} ms`
}

export function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')
}

/** Gathers what the rows find, and prints it as Markdown. */
export class Report {
  /** For the chart. */
  bars = {}
  #targets = []
  #tables = []

  /** `target` is `{ least }` or `{ most }`, or is left out for a figure that has none. */
  row(work, { ours, peer = '', value, unit = '×', least, most }) {
    const target = least ? `≥ ${least}${unit}` : most ? `≤ ${most}${unit}` : ''
    const met = target && (value >= (least ?? 0) && value <= (most ?? Infinity) ? 'yes' : '**no**')
    this.#add([work, ours, peer, figure(value) + unit, target, met])
  }

  /** A speed or a size of the build on the stage, for `--against`. Less is better, unless the unit ends in `/s`. */
  own() {}

  unmeasured(work, reason) {
    this.#add([work, `not measured: ${reason}`, '', '', '', ''])
  }

  table(title, head, rows, inDocs = true) {
    this.#tables.push({ inDocs, text: `### ${title}\n\n${table(head, rows)}` })
  }

  /** The docs get the figures alone. */
  toString(withTargets = true) {
    const columns = ([work, ours, peer, result, ...target]) =>
      withTargets ? [work, ours, peer, result, ...target] : [work, ours, peer, peer && result]
    const rows = table(
      columns(['Work', 'Ours', 'Peer', 'Result', 'Target', 'Met']),
      this.#targets.map(columns),
    )
    return [rows, ...this.#tables.filter(({ inDocs }) => withTargets || inDocs).map(({ text }) => text)].join(
      '\n\n',
    )
  }

  #add(cells) {
    this.#targets.push(cells)
    console.error(`  ${cells.filter(Boolean).join(' · ')}`)
  }
}

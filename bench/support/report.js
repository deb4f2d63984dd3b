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

export function textOf(lines, tables) {
  const head = ['Work', 'Ours', 'Peer', 'Result', 'Target', 'Met']
  return [lines.length > 0 && table(head, lines), ...tables.map(({ text }) => text)]
    .filter(Boolean)
    .join('\n\n')
}

/** Gathers what a row finds, and prints it as Markdown. */
export class Report {
  /** For the chart. */
  bars = {}
  /** Each is the work, ours, the peer, the result, the target, and whether that is met. */
  lines = []
  tables = []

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

  /** One that is `inDocs` is published on the page of the docs, and any other in bench/. */
  table(title, head, rows, inDocs = true) {
    this.tables.push({ inDocs, text: `### ${title}\n\n${table(head, rows)}` })
  }

  toString() {
    return textOf(this.lines, this.tables)
  }

  #add(cells) {
    this.lines.push(cells)
    console.error(`  ${cells.filter(Boolean).join(' · ')}`)
  }
}

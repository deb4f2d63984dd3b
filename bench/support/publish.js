import { readFileSync, writeFileSync } from 'node:fs'
import { availableParallelism, cpus, totalmem, type } from 'node:os'
import { format, resolveConfig } from 'prettier'
import { ROOT } from '../../test/support/command.js'
import { drawChart } from './chart.js'
import { HEADLINE_ROWS, HEADLINES } from './headlines.js'
import { table, textOf } from './report.js'

export function hardware() {
  const memory = Math.round(totalmem() / 2 ** 30)
  const day = new Date().toISOString().slice(0, 10)
  return `Measured on ${day}: ${cpus()[0].model.trim()}, ${availableParallelism()} cores, ${memory} GiB, ${type()}, Node ${process.versions.node}.`
}

/** Replaces what stands between a doc's two `figures` marks. */
export async function writeFigures(doc, figures) {
  const filepath = `${ROOT}${doc}`
  const [before, , after] = readFileSync(filepath, 'utf8').split(/<!-- \/?figures -->/)
  await writeFormatted(filepath, `${before}<!-- figures -->\n\n${figures}\n\n<!-- /figures -->${after}`)
}

async function writeFormatted(filepath, text) {
  writeFileSync(filepath, await format(text, { ...(await resolveConfig(filepath)), filepath }))
}

/** Moves the headline figures out of their reports, to the page of the docs. */
async function publishHeadlines(reports) {
  const rows = HEADLINES.map(({ row, pattern, label }) => {
    const line = reports.get(row).lines.find((cells) => pattern.test(cells.join(' ')))
    if (!line?.[3]) throw new Error(`the run has not measured "${label}"`)
    const [ours, peer, result] = line.splice(1, 3, '[In the docs](../docs/performance.md#figures)', '', '')
    return [label, ours, peer, peer && result]
  })
  const all = [...reports.values()]
  const tables = all.flatMap((report) => report.tables.filter(({ inDocs }) => inDocs).map(({ text }) => text))
  await writeFigures(
    'docs/performance.md',
    [table(['Work', 'Ours', 'Against', 'Ratio'], rows), hardware(), ...tables].join('\n\n'),
  )
  const { sizes, speeds } = Object.assign({}, ...all.map(({ bars }) => bars))
  writeFileSync(`${ROOT}docs/performance.svg`, drawChart([sizes, speeds]))
}

/** Gives each row that has run its section of bench/figures.md, and leaves the other sections as they are. */
export async function publish(reports, order) {
  if (HEADLINE_ROWS.every((row) => reports.has(row))) await publishHeadlines(reports)
  const filepath = `${ROOT}bench/figures.md`
  const [opening, ...earlier] = readFileSync(filepath, 'utf8').split(/^(?=## )/m)
  const sections = new Map(earlier.map((text) => [/^## (\w+)/.exec(text)[1], text]))
  for (const [name, { lines, tables }] of reports)
    sections.set(
      name,
      `## ${name}\n\n${hardware()}\n\n${textOf(
        lines,
        tables.filter(({ inDocs }) => !inDocs),
      )}\n\n`,
    )
  await writeFormatted(filepath, [opening, ...order.map((name) => sections.get(name) ?? '')].join('\n'))
}

import { readFileSync, writeFileSync } from 'node:fs'
import { availableParallelism, cpus, totalmem, type } from 'node:os'
import { format, resolveConfig } from 'prettier'
import { ROOT } from '../../test/support/command.js'

export function hardware() {
  const memory = Math.round(totalmem() / 2 ** 30)
  const day = new Date().toISOString().slice(0, 10)
  return `Measured on ${day}: ${cpus()[0].model.trim()}, ${availableParallelism()} cores, ${memory} GiB, ${type()}, Node ${process.versions.node}.`
}

/** Replaces what stands between a doc's two `figures` marks. */
export async function writeFigures(doc, figures) {
  const filepath = `${ROOT}docs/${doc}`
  const [before, , after] = readFileSync(filepath, 'utf8').split(/<!-- \/?figures -->/)
  const text = `${before}<!-- figures -->\n\n${figures}\n\n<!-- /figures -->${after}`
  writeFileSync(filepath, await format(text, { ...(await resolveConfig(filepath)), filepath }))
}

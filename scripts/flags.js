// npm run docs: writes the tables of flags in docs/configuration.md from the table of options.
import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { format, resolveConfig } from 'prettier'
import { helpRow } from '../src/cli/command.ts'
import { COMMANDS } from '../src/cli/commands.ts'
import { flagOf, LIMIT_OPTIONS, NETWORK_OPTIONS } from '../src/runtime/config/options.ts'

export const PAGE = fileURLToPath(new URL('../docs/configuration.md', import.meta.url))
const SHARED = { 'Network flags': NETWORK_OPTIONS, 'Size flags': LIMIT_OPTIONS }

function tableOf(names) {
  const rows = names.filter(flagOf).map((name) => {
    const [flag, help] = helpRow(name).map((cell) => cell.trim().replace(/[|*]/g, '\\$&'))
    return `| \`${flag}\` | ${help.replace(/--[a-z-]+/g, '`$&`')} |`
  })
  return rows.length > 0 ? ['| Flag | Meaning |', '| --- | --- |', ...rows].join('\n') : ''
}

function sectionOf([name, { options }]) {
  const groups = Object.entries(SHARED).filter(([, group]) => group.every((each) => options.includes(each)))
  const own = options.filter((option) => !groups.some(([, group]) => group.includes(option)))
  const links = groups
    .map(([title]) => title.toLowerCase())
    .map((title) => `[the ${title}](#${title.replace(' ', '-')})`)
  return [`## ${name}`, tableOf(own), links.length > 0 ? `It takes ${links.join(' and ')}.` : '']
}

/** The page as it should be. */
export async function pageWithFlags() {
  const [before, , after] = readFileSync(PAGE, 'utf8').split(/<!-- \/?flags -->/)
  const sections = [
    ...Array.from(COMMANDS).flatMap(sectionOf),
    ...Object.entries(SHARED).flatMap(([title, names]) => [`## ${title}`, tableOf(names)]),
  ]
  const text = [`${before}<!-- flags -->`, ...sections, `<!-- /flags -->${after}`].join('\n\n')
  return format(text, { ...(await resolveConfig(PAGE)), filepath: PAGE })
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(PAGE, await pageWithFlags())

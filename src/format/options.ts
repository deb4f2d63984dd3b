// The names of the options that a program gives.
import { quote } from './bytes/text.ts'
import { ArgumentError } from './errors.ts'
import { editDistance } from './repo/near-names.ts'

/** Other names for options, in lower case with no separators. Ignored, they would silently turn a check off. */
const SLIPS: Record<string, RegExp> = {
  signingKey: /^(signing|did|public|pub|sign|verification)?keys?$/,
  collections: /^(collection|nsid)s?$/,
  collection: /^collections?$/,
  did: /^dids?$/,
  accounts: /^(account|did|handle)s?$/,
  onChange: /^(on)?changes?$/,
  to: /^(to|format)$/,
  maxRepoSize: /^maxreposize$/,
  maxRecordSize: /^maxrecordsize$/,
  plcUrl: /^plc(url)?$/,
  gateway: /^gateway(url)?$/,
  folder: /^(dir|directory)$/,
}

export const READ_OPTIONS = [
  'signingKey',
  'did',
  'collections',
  'base',
  'maxRepoSize',
  'maxRecordSize',
  'signal',
]

function plain(name: string): string {
  return name.slice(0, 100).toLowerCase().replace(/[_-]/g, '')
}

/** The name that `typed` seems to be a slip for: in another case, with a letter or two wrong, or without its `Url`. */
export function nearestName(typed: string, names: readonly string[]): string | undefined {
  const word = plain(typed)
  const tolerance = word.length > 4 ? 2 : word.length > 2 ? 1 : 0
  return names
    .map((name) => ({ name, distance: plain(name) === `${word}url` ? 0 : editDistance(word, plain(name)) }))
    .filter(({ distance }) => distance <= tolerance)
    .sort((a, b) => a.distance - b.distance)[0]?.name
}

/**
 * Refuses an option that is one of `SLIPS`, and warns of any other that is near one of `names`. The rest are let be,
 * as callers may share one object.
 */
export function checkOptions(
  options: unknown,
  names: readonly string[],
  warn = (message: string): void => console.warn(`star-lite-gateway: ${message}`),
): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new ArgumentError(`the options must be an object, such as { ${names[0]} }`)
  }
  const given = options as Record<string, unknown>
  const missing = names.filter((name) => given[name] === undefined)
  for (const key of Object.keys(given).filter((each) => !names.includes(each) && given[each] !== undefined)) {
    const meant = missing.find((name) => SLIPS[name]?.test(plain(key)))
    if (meant) throw new ArgumentError(`${quote(key, 100)} is not an option: use "${meant}"`)
    const near = nearestName(key, missing)
    if (near) warn(`${quote(key, 100)} is not an option, and is ignored: did you mean "${near}"?`)
  }
}

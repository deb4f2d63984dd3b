import { quote } from './bytes/text.ts'
import { ArgumentError } from './errors.ts'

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
}

export const READ_OPTIONS = ['signingKey', 'did', 'collections', 'maxRepoSize', 'maxRecordSize']

/** Refuses an option that is a slip for one of `names`. Any other is let be, as callers may share one object. */
export function checkOptions(options: unknown, names: readonly string[]): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new ArgumentError(`the options must be an object, such as { ${names[0]} }`)
  }
  const given = options as Record<string, unknown>
  for (const key of Object.keys(given).filter((each) => !names.includes(each) && given[each] !== undefined)) {
    const meant = names.find(
      (name) => given[name] === undefined && SLIPS[name]?.test(key.toLowerCase().replace(/[_-]/g, '')),
    )
    if (meant) throw new ArgumentError(`${quote(key, 100)} is not an option: use "${meant}"`)
  }
}

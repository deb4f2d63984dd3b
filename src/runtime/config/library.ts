// Reads the options of the library's calls and of the plugin.
import { ArgumentError } from '../../format/errors.ts'
import { checkOptions } from '../../format/options.ts'
import { type OptionName, type Options, propertyOf } from './options.ts'
import { parseProperties } from './parse.ts'

function isFunction(value: unknown): boolean {
  return typeof value === 'function'
}

function isAccounts(value: unknown): boolean {
  const boxed = Object(value) as object
  return Symbol.iterator in boxed || Symbol.asyncIterator in boxed
}

/** The options that only a program can give, as they are not text: what each has to be, and the test for that. */
const OBJECTS = {
  accounts: ['a string, or an iterable of strings', isAccounts],
  signal: ['an AbortSignal', (value) => isFunction((value as Record<string, unknown>).throwIfAborted)],
  onChange: ['a function', isFunction],
  onResult: ['a function', isFunction],
  onWarning: ['a function', isFunction],
  fetch: ['a function', isFunction],
  resolveHandle: ['a function', isFunction],
} satisfies Record<string, [string, (value: unknown) => boolean]>

type ObjectName = keyof typeof OBJECTS

/** Parses the options in `names`, and checks those in `objects`. Any other is passed over. */
export function readValues<
  Given extends object,
  Name extends OptionName,
  Extra extends ObjectName & keyof Given,
>(given: Given, names: readonly Name[], objects: readonly Extra[]): Pick<Options, Name> & Pick<Given, Extra> {
  const checked = objects.map((name) => {
    const [what, test] = OBJECTS[name]
    const value = given[name] ?? undefined
    if (value !== undefined && !test(value)) throw new ArgumentError(`${name} takes ${what}`)
    return [name, value]
  })
  return { ...parseProperties(given, names), ...(Object.fromEntries(checked) as Pick<Given, Extra>) }
}

/** `readValues`, after a check for slips in the names. Warnings go to the call's own `onWarning`, if it has one. */
export const readOptions: typeof readValues = (given, names, objects) => {
  const { onWarning } = Object(given) as { onWarning?: (message: string) => void }
  checkOptions(given, [...names.map(propertyOf), ...objects], isFunction(onWarning) ? onWarning : undefined)
  return readValues(given, names, objects)
}

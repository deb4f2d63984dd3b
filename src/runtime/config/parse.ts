// Parses options by the table, wherever they were given.
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError } from '../../format/errors.ts'
import { describeOption, OPTION_NAMES, type OptionName, type Options, propertyOf } from './options.ts'

/** What was given for an option, and under which name: a flag, a variable or a property. */
export interface Given {
  label: string
  texts: string[]
}

function parseText(name: OptionName, label: string, given: string): unknown {
  const { parse, verbatim } = describeOption(name)
  const text = verbatim ? given : given.trim()
  try {
    return parse(text)
  } catch (error) {
    if (!(error instanceof RangeError)) throw error
    // A URL may hold a password.
    const shown = quote(text.replace(/[^/]*@/, '…@'), 100)
    throw new ArgumentError(`${label} takes ${error.message}, not ${shown}`)
  }
}

/** Every text is parsed or refused, even one that a later one overrides. An option that is not given has its default. */
export function parseOptions(givenFor: (name: OptionName) => Given | undefined): Options {
  const isPds = givenFor('publicUrl') !== undefined
  const valueOf = (name: OptionName): unknown => {
    const { parse, repeats, fallback, fallbackAsPds = fallback, detect } = describeOption(name)
    const given = givenFor(name)
    const parsed = given?.texts.map((text) => parseText(name, given.label, text)) ?? []
    if (repeats) return parsed
    if (parsed.length > 0) return parsed.at(-1)
    const text = isPds ? fallbackAsPds : fallback
    return text === undefined ? detect?.() : parse(text)
  }
  return Object.fromEntries(OPTION_NAMES.map((name) => [name, valueOf(name)])) as Options
}

function textOf(name: OptionName, value: unknown): string {
  const { ofNumber } = describeOption(name)
  if (typeof value === 'number' && ofNumber) return ofNumber(value)
  const text = String(value)
  if (typeof value === 'function' || /^\[object \w+\]$/.test(text))
    throw new ArgumentError(
      `${propertyOf(name)} takes a string, a number or a boolean, not ${typeof value === 'function' ? 'a function' : 'an object'}`,
    )
  return text
}

/** Parses those of a program's options that `names` lists. Null and undefined mean that one is not given. */
export function parseProperties<Name extends OptionName>(
  given: Partial<Record<Name, unknown>>,
  names: readonly Name[],
): Pick<Options, Name> {
  return parseOptions((name) => {
    const value: unknown = names.includes(name as Name)
      ? (given as Record<string, unknown>)[propertyOf(name)]
      : undefined
    if (value === undefined || value === null) return undefined
    const isList = describeOption(name).repeats && typeof value === 'object' && Symbol.iterator in value
    const items = isList ? [...(value as Iterable<unknown>)] : [value]
    return { label: propertyOf(name), texts: items.map((item) => textOf(name, item)) }
  })
}

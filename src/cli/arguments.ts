// Reads a command's flags, operands and environment variables.
import { existsSync } from 'node:fs'
import { parseArgs, type ParseArgsOptionsConfig } from 'node:util'
import {
  describeOption,
  flagOf,
  OPTION_NAMES,
  type OptionName,
  VARIABLE_PREFIX,
  variableOf,
} from '../runtime/config/options.ts'
import { type Given, parseOptions } from '../runtime/config/parse.ts'
import { SETTING_NAMES } from '../runtime/config/settings.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { nearestName } from '../format/options.ts'
import { type Command, type Invocation, variablesOf } from './command.ts'

function isSwitch(name: OptionName): boolean {
  return /^(\[.*\])?$/.test(describeOption(name).value)
}

/** A variable as it was meant. `docker --env-file` leaves quotes in a value, where a shell takes them off. */
function variable(env: NodeJS.ProcessEnv, name: string): string | undefined {
  const value = env[name]?.trim().replace(/^(["'])(.*)\1$/s, '$2')
  // Kubernetes sets STAR_LITE_PORT to the address of any Service that is named star-lite.
  return value && !(name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)) ? value : undefined
}

/** A warning for each variable that seems to be meant for the command, and that it does not read. */
export function unreadVariables(command: Command, env: NodeJS.ProcessEnv): string[] {
  const suffixOf = (name: string): string => name.slice(VARIABLE_PREFIX.length)
  const read = variablesOf(command)
  const readSuffixes = read.map((name) => suffixOf(variableOf(name)))
  return Object.keys(env).flatMap((key) => {
    if (!key.toUpperCase().startsWith(VARIABLE_PREFIX) || variable(env, key) === undefined) return []
    const name = OPTION_NAMES.find((each) => variableOf(each) === key)
    if (name) {
      // One environment may serve a gateway and other commands.
      const isUnread =
        command.options.includes(name) && !read.includes(name) && !SETTING_NAMES.some((each) => each === name)
      return isUnread ? [`${key} is ignored: give --${flagOf(name)}`] : []
    }
    const near = nearestName(suffixOf(key), readSuffixes)
    return near ? [`${quote(key, 100)} is ignored: did you mean ${VARIABLE_PREFIX}${near}?`] : []
  })
}

/**
 * `--prune no` is a switch that is on, and an operand. No account is a bare word, so one that follows a switch is taken
 * for a slip, unless it is a file or can be the first operand.
 */
function isMeantAsValue(word: string, isFirst: boolean): boolean {
  return (isFirst ? /^(true|false|yes|no|y|n|on|off)$/i : /^[a-z\d]*$/i).test(word) && !existsSync(word)
}

/** Undefined if help was asked for. */
export function parseInvocation(
  command: Command,
  args: string[],
  env: NodeJS.ProcessEnv,
): Invocation | undefined {
  const names = new Map<string, OptionName>()
  const grammar: ParseArgsOptionsConfig = { help: { type: 'boolean', short: 'h' } }
  for (const name of command.options) {
    const flag = flagOf(name)
    if (flag === null) continue
    const { short } = describeOption(name)
    names.set(flag, name)
    grammar[flag] = { type: isSwitch(name) ? 'boolean' : 'string', ...(short && { short }) }
  }
  const { tokens } = parseArgs({
    args,
    options: grammar,
    strict: false,
    allowPositionals: true,
    tokens: true,
  })
  if (tokens.some((token) => token.kind === 'option' && token.name === 'help')) return undefined

  const [fewest, most] = command.operands
  const words = tokens.filter(({ kind }) => kind === 'positional').length
  const flags = new Map<OptionName, Given>()
  const operands: string[] = []
  /** The switch that the last token was, if that had no value. */
  let bareSwitch: Given | undefined
  for (const token of tokens) {
    const before = bareSwitch
    bareSwitch = undefined
    if (token.kind === 'positional') {
      if (before && token.value.startsWith('='))
        throw new ArgumentError(
          `${before.label} is a switch, and takes its value with no space: write ${before.label}, or ${before.label}=false`,
        )
      // Where a command has no operands, a word after a switch can only be its value.
      if (before && most === 0) before.texts.push(token.value)
      else if (before && words > fewest && isMeantAsValue(token.value, operands.length === 0))
        throw new ArgumentError(
          `${before.label} is a switch, and ${quote(token.value, 100)} after it is no argument: write ${before.label}, or ${before.label}=false`,
        )
      else operands.push(token.value)
    } else if (token.kind === 'option') {
      const name = names.get(token.name)
      if (!name) {
        const negated = token.name.startsWith('no-') ? names.get(token.name.slice(3)) : undefined
        const near =
          negated && isSwitch(negated)
            ? `${flagOf(negated)}=false`
            : nearestName(token.name, [...names.keys()])
        throw new ArgumentError(
          `${quote(token.rawName, 100)} is not a flag of this command${near ? `: did you mean --${near}?` : ''}`,
        )
      }
      const isBare = token.value === undefined || (!token.inlineValue && token.value.startsWith('--'))
      if (isBare && !isSwitch(name)) throw new ArgumentError(`${token.rawName} needs a value`)
      const given = {
        label: `--${token.name}`,
        texts: [...(flags.get(name)?.texts ?? []), token.value ?? 'true'],
      }
      flags.set(name, given)
      if (isBare) bareSwitch = given
    }
  }
  if (operands.length < fewest) throw new ArgumentError(`an argument is missing: star-lite ${command.usage}`)
  if (operands.length > most)
    throw new ArgumentError(`${quote(operands[most], 100)} is one argument too many`)

  const variables = variablesOf(command)
  const fromEnvironment = (name: OptionName): Given | undefined => {
    const label = variableOf(name)
    const text = variables.includes(name) ? variable(env, label) : undefined
    return text === undefined ? undefined : { label, texts: [text] }
  }
  return { operands, options: parseOptions((name) => flags.get(name) ?? fromEnvironment(name)) }
}

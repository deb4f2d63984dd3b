import { parseArgs } from 'node:util'
import {
  type Config,
  describeSetting,
  flagOf,
  resolveConfig,
  type SettingName,
  variableOf,
} from '../config/settings.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'

export interface Flag {
  /** How `--help` shows the value. A switch has none, or one in brackets. */
  value: string
  help: string
  short?: string
}

export interface Invocation {
  operands: string[]
  config: Config
  has(this: void, flag: string): boolean
  /** Whether a switch is given, and not as `--flag=false`. */
  isOn(this: void, flag: string): boolean
  /** The flag's last value. */
  value(this: void, flag: string): string | undefined
  values(this: void, flag: string): string[]
}

export interface Command {
  usage: string
  summary: string
  /** The fewest and the most. */
  operands: [number, number]
  flags: Record<string, Flag>
  /** Those of the gateway's settings that this command takes, as flags or from the environment. */
  settings: readonly SettingName[]
  examples: string[]
  /** It deals with signals, and with a standard output that fails, by itself. */
  ownsSignals?: boolean
  /** Resolves to the exit code. */
  run(invocation: Invocation): Promise<number>
}

export const COLLECTION_FLAG: Flag = {
  value: 'NSID',
  help: 'Only this collection, or a prefix such as app.bsky.graph.*; repeatable',
}
export const GATEWAY_FLAG: Flag = {
  value: 'URL',
  help: 'Fetch through this gateway, not from the PDS (default: STAR_LITE_GATEWAY)',
}

/** An empty `--gateway` sets the variable aside. */
export function gatewayOf(value: Invocation['value']): string | undefined {
  return (value('gateway') ?? variable(process.env, 'STAR_LITE_GATEWAY')) || undefined
}

export const LIMIT_SETTINGS = ['maxRepoSize', 'maxRecordSize'] as const
export const NETWORK_SETTINGS = [
  'plcUrl',
  'allowPrivateUpstreams',
  'upstreamIdleTimeout',
  'upstreamTimeout',
  'contact',
] as const

function flagsOf(command: Command): Record<string, Flag> {
  const settings = command.settings.map((name): [string, Flag] => {
    const { value, help, fallback } = describeSetting(name)
    return [
      flagOf(name),
      { value, help: fallback && fallback !== 'false' ? `${help} (default: ${fallback})` : help },
    ]
  })
  return {
    ...command.flags,
    ...Object.fromEntries(settings),
    help: { value: '', short: 'h', help: 'Show this help' },
  }
}

function isSwitch({ value }: Flag): boolean {
  return value === '' || /^\[.*\]$/.test(value)
}

export function helpOf(command: Command): string {
  const rows = Object.entries(flagsOf(command)).map(([name, { value, help, short }]) => [
    `${short ? `-${short}, ` : ''}--${name} ${value}`,
    help,
  ])
  const width = Math.max(...rows.map(([flag]) => flag.length))
  const [setting] = command.settings
  return [
    `Usage: star-lite ${command.usage}`,
    command.summary,
    rows.map(([flag, help]) => `  ${flag.padEnd(width)}  ${help}`).join('\n'),
    `Settings are also read from the environment: --${flagOf(setting)} is ${variableOf(setting)}, and so on.`,
    `Examples:\n${command.examples.map((example) => `  star-lite ${example}`).join('\n')}\n`,
  ].join('\n\n')
}

/** A variable as it was meant. `docker --env-file` leaves quotes in a value, where a shell takes them off. */
export function variable(env: NodeJS.ProcessEnv, name: string): string | undefined {
  const value = env[name]?.trim().replace(/^(["'])(.*)\1$/s, '$2')
  // Kubernetes sets STAR_LITE_PORT to the address of any Service that is named star-lite.
  return value && !(name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)) ? value : undefined
}

/** Undefined if help was asked for. */
export function parseInvocation(
  command: Command,
  args: string[],
  env: NodeJS.ProcessEnv,
): Invocation | undefined {
  const flags = flagsOf(command)
  const options = Object.fromEntries(
    Object.entries(flags).map(([name, flag]) => [
      name,
      {
        type: isSwitch(flag) ? ('boolean' as const) : ('string' as const),
        ...(flag.short && { short: flag.short }),
      },
    ]),
  )
  const { tokens } = parseArgs({ args, options, strict: false, allowPositionals: true, tokens: true })
  if (tokens.some((token) => token.kind === 'option' && token.name === 'help')) return undefined

  const given = new Map<string, string[]>()
  const operands: string[] = []
  let openSwitch: string[] | undefined
  for (const token of tokens) {
    // Where a command has no operands, a word after a switch can only be its value.
    if (token.kind === 'positional' && openSwitch && command.operands[1] === 0) openSwitch.push(token.value)
    else if (token.kind === 'positional') operands.push(token.value)
    openSwitch = undefined
    if (token.kind !== 'option') continue
    if (!Object.hasOwn(flags, token.name))
      throw new ArgumentError(`${quote(token.rawName, 100)} is not a flag of this command`)
    const missing = token.value === undefined || (!token.inlineValue && token.value.startsWith('--'))
    if (missing && !isSwitch(flags[token.name])) throw new ArgumentError(`${token.rawName} needs a value`)
    const values = [...(given.get(token.name) ?? []), token.value ?? 'true']
    given.set(token.name, values)
    if (missing) openSwitch = values
  }
  const [fewest, most] = command.operands
  if (operands.length < fewest) throw new ArgumentError(`an argument is missing: star-lite ${command.usage}`)
  if (operands.length > most)
    throw new ArgumentError(`${quote(operands[most], 100)} is one argument too many`)

  const value = (flag: string): string | undefined => given.get(flag)?.at(-1)
  const config = resolveConfig(
    Object.fromEntries(
      command.settings.map((name) => [name, value(flagOf(name)) ?? variable(env, variableOf(name))]),
    ),
    (name) => (given.has(flagOf(name)) ? `--${flagOf(name)}` : variableOf(name)),
  )
  const isOn = (flag: string): boolean => given.has(flag) && !/^(0|false|no|off)$/i.test(value(flag) ?? '')
  return {
    operands,
    config,
    isOn,
    value,
    has: (flag) => given.has(flag),
    values: (flag) => given.get(flag) ?? [],
  }
}

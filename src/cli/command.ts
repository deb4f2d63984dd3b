// What a command declares, and its `--help`.
import {
  describeOption,
  flagOf,
  type OptionName,
  type Options,
  variableOf,
} from '../runtime/config/options.ts'

export interface Invocation {
  operands: string[]
  /** An option that the command does not take has its default. */
  options: Options
}

export interface Command {
  usage: string
  summary: string
  /** The fewest and the most. */
  operands: [number, number]
  options: readonly OptionName[]
  /** It reads every one of its options from the environment, as a container is set up that way. */
  allInEnvironment?: boolean
  examples: string[]
  /** It runs until a signal, and then ends by itself. */
  isServer?: boolean
  /** It deals with signals, and with a standard output that fails, by itself. */
  ownsSignals?: boolean
  /** Resolves to the exit code. */
  run(invocation: Invocation): Promise<number>
}

/** The listeners stay in place, as a terminal and a launcher may both pass on the same signal. */
export function untilSignalled(): Promise<void> {
  return new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => resolve())
  })
}

/** The options that the command reads from the environment. */
export function variablesOf({ options, allInEnvironment }: Command): OptionName[] {
  return options.filter((name) => allInEnvironment ?? describeOption(name).inEnvironment)
}

export function helpRow(name: OptionName): [flag: string, help: string] {
  const { value, help, short, repeats, fallback, fallbackAsPds } = describeOption(name)
  const asPds = fallbackAsPds ? `, or ${fallbackAsPds} with --public-url` : ''
  return [
    `${short ? `-${short}, ` : ''}--${flagOf(name)} ${value}`,
    help +
      (repeats ? '; repeatable' : '') +
      (fallback && fallback !== 'false' ? ` (default: ${fallback}${asPds})` : ''),
  ]
}

export function helpOf(command: Command): string {
  const rows = [...command.options.filter(flagOf).map(helpRow), ['-h, --help', 'Show this help']]
  const width = Math.max(...rows.map(([flag]) => flag.length))
  const variables = variablesOf(command)
  return [
    `Usage: star-lite ${command.usage}`,
    command.summary,
    rows.map(([flag, help]) => `  ${flag.padEnd(width)}  ${help}`).join('\n'),
    command.allInEnvironment
      ? `Each is also read from the environment: --${flagOf(variables[0])} is ${variableOf(variables[0])}, and so on.`
      : `These are also read from the environment:\n${variables.map((name) => `  ${variableOf(name)}`).join('\n')}`,
    `Examples:\n${command.examples.map((example) => `  star-lite ${example}`).join('\n')}\n`,
  ].join('\n\n')
}

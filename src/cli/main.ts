import { constants } from 'node:os'
import { codeOf } from '../runtime/errors.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { VERSION } from '../runtime/manifest.ts'
import { allowForcedCollections } from '../runtime/memory/tuning.ts'
import { warn } from './advice.ts'
import { parseInvocation, unreadVariables } from './arguments.ts'
import { helpOf } from './command.ts'
import { COMMANDS } from './commands.ts'
import { print } from './io.ts'
import { explain } from './report.ts'

const OVERVIEW = `star-lite ${VERSION}: fetch, verify and convert atproto repos.

Usage:
${[...COMMANDS.values()].map(({ usage }) => `  star-lite ${usage}`).join('\n')}

Example:
  star-lite get alice.example.com -o alice.car

Each command has --help. The exit code is 0 on success, 1 on bad data or a failed fetch, and 2 on bad usage.
`

async function dispatch([name, ...args]: string[]): Promise<number> {
  if (name === undefined) {
    process.stderr.write(OVERVIEW)
    return 2
  }
  if (name === 'help' && args.length > 0) return dispatch([args[0], '--help'])
  if (['--help', '-h', 'help', '--version', '-v'].includes(name)) {
    await print(name.includes('v') ? `${VERSION}\n` : OVERVIEW)
    return 0
  }
  const command = COMMANDS.get(name)
  if (!command)
    throw new ArgumentError(`${quote(name, 100)} is not a command: use ${[...COMMANDS.keys()].join(', ')}`)
  const invocation = parseInvocation(command, args, process.env)
  if (!invocation) {
    await print(helpOf(command))
    return 0
  }
  for (const warning of unreadVariables(command, process.env)) warn(warning)
  if (command.ownsSignals) process.stdout.off('error', onOutputError)
  if (!command.isServer && !command.ownsSignals) {
    // Through `exit`, so that a half-written temporary file is removed.
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
      process.on(signal, () => process.exit(128 + constants.signals[signal]))
    }
  }
  return command.run(invocation)
}

function onOutputError(error: Error): void {
  // The reader has had all that it wanted.
  if (codeOf(error) === 'EPIPE') process.exit()
  console.error(`star-lite: ${explain(error)}`)
  process.exit(1)
}

export async function main(args: string[]): Promise<void> {
  allowForcedCollections()
  process.stdout.on('error', onOutputError)
  try {
    process.exitCode = await dispatch(args)
  } catch (error) {
    const usage = error instanceof ArgumentError
    const help = `star-lite ${COMMANDS.has(args[0]) ? `${args[0]} ` : ''}--help`
    console.error(`star-lite: ${explain(error)}${usage ? `\nSee "${help}".` : ''}`)
    process.exitCode = usage ? 2 : 1
  }
}

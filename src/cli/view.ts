import { LIMIT_OPTIONS } from '../runtime/config/options.ts'
import { printable, quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { codeOf } from '../runtime/errors.ts'
import { type Command, untilSignalled } from './command.ts'
import { isFolder } from './io.ts'

export const view: Command = {
  usage: 'view DIR [--port N]',
  summary:
    'Look at a synced folder or a backup in a browser, with its pictures, its videos and its deleted records.\n' +
    'It uses no network, listens on loopback alone, and does not write to DIR.',
  operands: [1, 1],
  options: ['port', ...LIMIT_OPTIONS],
  examples: ['view backups', 'view repos --port 8080'],
  isServer: true,
  async run({ operands: [folder], options }) {
    if (!isFolder(folder)) throw new ArgumentError(`${quote(folder)} is not a folder`)
    const signalled = untilSignalled()
    // The other commands start faster without the server's modules.
    const { startViewer } = await import('./view-server.ts')
    const server = await startViewer(folder, options).catch((cause: unknown) => {
      if (codeOf(cause) !== 'EADDRINUSE') throw cause
      throw new Error(`port ${options.port} is in use: give another with --port, or 0 for any`, { cause })
    })
    console.log(`Open ${server.url}/ to look at ${printable(folder)}. Ctrl-C ends this.`)
    await signalled
    await server.stop()
    return 0
  },
}

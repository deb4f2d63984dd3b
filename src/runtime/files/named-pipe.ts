// Named pipes, with no blocking call. `node:fs` would wait for the other end in one of Node's threads, and a process
// cannot exit until those have returned.
import { constants, openSync } from 'node:fs'
import { Socket } from 'node:net'
import { sleep } from '../clock.ts'
import { codeOf } from '../errors.ts'

const POLL = 50

/** Only for Linux: macOS does not tell a reader that polls when the last writer has closed the pipe. */
export function readPipe(path: string): Socket {
  return new Socket({ fd: openSync(path, constants.O_RDONLY | constants.O_NONBLOCK), writable: false })
}

/** Resolves once the pipe has a reader. Errors go to the callbacks of its writes. */
export async function openPipe(path: string, signal?: AbortSignal): Promise<Socket> {
  for (; ; await sleep(POLL, signal)) {
    try {
      const fd = openSync(path, constants.O_WRONLY | constants.O_NONBLOCK)
      return new Socket({ fd, readable: false }).on('error', () => undefined)
    } catch (error) {
      if (codeOf(error) !== 'ENXIO') throw error
    }
  }
}

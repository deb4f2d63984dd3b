import { type Duplex, Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import type { Answer } from './response.ts'

export interface Request {
  origin: string
  path: string
  method: 'GET'
  headers: Record<string, string | undefined>
  signal: AbortSignal
}

export interface Upgraded {
  headers: Answer['headers']
  socket: Duplex
}

/**
 * Asks for a WebSocket. An answer other than a 101 has no socket, and its body is not read. undici's own `upgrade`
 * would turn that into an error with no status or headers.
 */
export function requestUpgrade(
  dispatcher: Dispatcher,
  { signal, ...request }: Request,
): Promise<Answer & { socket?: Duplex }> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted()
    let started: Dispatcher.DispatchController | undefined
    const abort = (): void => {
      reject(signal.reason as Error)
      started?.abort(signal.reason as Error)
    }
    const answer = (statusCode: number, headers: Answer['headers'], socket?: Duplex): void => {
      signal.removeEventListener('abort', abort)
      resolve({ statusCode, headers, socket, body: Readable.from([]) })
    }
    signal.addEventListener('abort', abort, { once: true })
    dispatcher.dispatch(
      { ...request, upgrade: 'websocket' },
      {
        onRequestStart(controller) {
          started = controller
          if (signal.aborted) abort()
        },
        onRequestUpgrade(_controller, status, headers, socket) {
          answer(
            status,
            headers,
            socket.on('error', () => undefined),
          )
        },
        onResponseStart(controller, status, headers) {
          if (status < 200) return
          answer(status, headers)
          controller.abort(new Error('the body is not wanted'))
        },
        onResponseError(_controller, error) {
          signal.removeEventListener('abort', abort)
          reject(error)
        },
      },
    )
  })
}

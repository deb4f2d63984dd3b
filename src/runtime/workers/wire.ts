// What carries a job's messages: a message port between two threads, or plain calls within one.
import type { MessagePort } from 'node:worker_threads'

export interface Wire {
  post(message: unknown, transfer?: ArrayBuffer[]): void
  /** Has to be called before the other end posts. */
  listen(onMessage: (message: unknown) => void, onClose: () => void): void
  close(): void
}

export function wireOver(port: MessagePort): Wire {
  return {
    post: (message, transfer) => port.postMessage(message, transfer),
    listen: (onMessage, onClose) => void port.on('message', onMessage).on('close', onClose),
    close: () => port.close(),
  }
}

class LocalWire implements Wire {
  peer: LocalWire | undefined
  #onMessage: ((message: unknown) => void) | undefined
  #onClose: (() => void) | undefined

  post(message: unknown): void {
    if (this.peer) this.peer.#onMessage?.(message)
  }

  listen(onMessage: (message: unknown) => void, onClose: () => void): void {
    this.#onMessage = onMessage
    this.#onClose = onClose
  }

  close(): void {
    for (const end of this.peer ? [this.peer, this] : []) {
      end.peer = undefined
      end.#onClose?.()
    }
  }
}

/** The two ends for a job that runs on the calling thread. Messages arrive at once, and are not copied. */
export function localWires(): [Wire, Wire] {
  const [near, far] = [new LocalWire(), new LocalWire()]
  near.peer = far
  far.peer = near
  return [near, far]
}

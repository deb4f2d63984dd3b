import { byId } from './dom.ts'
import { Failure } from './failure.ts'
import type { SourceKind, Trust } from './gateway.ts'
import type { Work } from './status.ts'
import type { Calls } from './worker.ts'

interface TrustedTypes {
  createPolicy(
    name: string,
    rules: { createScriptURL(url: string): string },
  ): { createScriptURL(url: string): string }
}

const SCRIPT = 'assets/worker.js'
/** The page's policy lets no text become a script. This one can give only the worker's own address. */
const policy = (globalThis as { trustedTypes?: TrustedTypes }).trustedTypes?.createPolicy('worker', {
  createScriptURL: () => SCRIPT,
})

export const GATEWAY = new URL('.', document.baseURI).href

export const SOURCE = document.body.dataset.source as SourceKind

export function currentTrust(): Trust {
  return { gateway: GATEWAY, kind: SOURCE, typedKey: byId<HTMLInputElement>('key').value.trim() }
}

/** A worker for one piece of work. It ends when the signal aborts, and its calls then never settle. */
export class Verifier {
  readonly #worker = new Worker(policy?.createScriptURL('') ?? SCRIPT, { type: 'module' })
  readonly #waiting = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>()
  #calls = 0
  /** Why the worker cannot answer, once that is so. */
  #failure: Failure | undefined

  constructor({ signal, progress }: Pick<Work, 'signal' | 'progress'>) {
    signal.addEventListener('abort', () => this.close())
    this.#worker.onerror = (event: Event) => {
      // A script that did not arrive gives a plain event.
      const failure =
        event instanceof ErrorEvent
          ? new Failure('Other', 'The check could not be run in this browser')
          : new Failure('Unreachable', 'The code for the check could not be loaded')
      this.#failure = failure
      for (const call of this.#waiting.values()) call.reject(failure)
    }
    this.#worker.onmessage = ({
      data,
    }: MessageEvent<{
      id: number
      share?: number
      value?: unknown
      error?: Pick<Failure, 'kind' | 'message'>
    }>) => {
      if (data.share !== undefined) return progress(data.share)
      if (data.error === undefined) this.#waiting.get(data.id)?.resolve(data.value)
      else this.#waiting.get(data.id)?.reject(new Failure(data.error.kind, data.error.message))
      this.#waiting.delete(data.id)
    }
  }

  /** Makes one call in a worker of its own. */
  static once<Name extends keyof Calls>(
    work: Work,
    name: Name,
    ...args: Parameters<Calls[Name]>
  ): Promise<Awaited<ReturnType<Calls[Name]>>> {
    const verifier = new Verifier(work)
    return verifier.call(name, ...args).finally(() => verifier.close())
  }

  call<Name extends keyof Calls>(
    name: Name,
    ...args: Parameters<Calls[Name]>
  ): Promise<Awaited<ReturnType<Calls[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure)
      this.#waiting.set(++this.#calls, { resolve, reject })
      this.#worker.postMessage({ id: this.#calls, name, args })
    })
  }

  close(): void {
    this.#worker.terminate()
  }
}

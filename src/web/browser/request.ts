import { bodyOf } from '../../format/bytes/response-body.ts'
import { parseJson } from '../../format/bytes/text.ts'

const MAX_JSON_SIZE = 8 << 20

/** A request that failed. `code` is the server's name for the error, such as `RepoNotFound`. */
export class FetchError extends Error {
  override readonly name = 'FetchError'
  readonly code: string

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

export async function jsonOf(response: Response): Promise<unknown> {
  return parseJson(await bodyOf(response, MAX_JSON_SIZE))
}

/** Rejects unless the answer is a success. */
export async function request(url: URL, signal?: AbortSignal): Promise<Response> {
  const response = await fetch(url, { signal, cache: 'no-store' }).catch((cause: unknown) => {
    signal?.throwIfAborted()
    throw new FetchError('Unreachable', `${url.host} could not be reached`, { cause })
  })
  if (response.ok) return response
  const { error, message } = Object(await jsonOf(response).catch(() => undefined)) as Record<string, unknown>
  const isGone = response.status === 404 || response.status === 410
  throw new FetchError(
    typeof error === 'string' ? error : isGone ? 'RepoNotFound' : 'UpstreamFailure',
    typeof message === 'string' ? message : `${url.host} answered HTTP ${response.status}`,
  )
}

import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { brotliDecompressSync, gunzipSync, zstdDecompressSync } from 'node:zlib'

export const ZSTD = { 'accept-encoding': 'zstd' }

export const DECODERS = {
  zstd: zstdDecompressSync,
  br: brotliDecompressSync,
  gzip: gunzipSync,
  identity: (bytes) => bytes,
}

/** Resolves when the headers have come. `received()` is the body so far, and `done` the whole exchange. */
export async function open(url, headers = {}, options = {}) {
  const [response] = await once(
    request(url, { headers, agent: false, ...options })
      .on('error', () => {})
      .end(),
    'response',
  )
  const chunks = []
  response.on('data', (chunk) => chunks.push(chunk)).on('error', () => {})
  const head = { status: response.statusCode, headers: response.headers }
  const received = () => Buffer.concat(chunks)
  const done = new Promise((resolve) => response.on('close', resolve)).then(() => {
    const body = received()
    const json =
      response.complete && /json\b/.test(head.headers['content-type']) && body.length > 0
        ? JSON.parse(body)
        : undefined
    const decoded = () => DECODERS[head.headers['content-encoding'] ?? 'identity'](body)
    return { ...head, complete: response.complete, body, json, decoded }
  })
  return { ...head, response, received, done }
}

/** A request with nothing done for it: no decoding, no redirects. `complete` is false for a broken transfer. */
export async function get(url, headers, options) {
  return (await open(url, headers, options)).done
}

export async function serve(handler, port = 0) {
  const server = createServer({ keepAliveTimeout: 60_000 }, handler).listen(port, '127.0.0.1', 4096)
  let connections = 0
  server.on('connection', () => connections++)
  await once(server, 'listening')
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    connections: () => connections,
    onUpgrade: (handler) => void server.on('upgrade', handler),
    stop() {
      server.close()
      server.closeAllConnections()
    },
  }
}

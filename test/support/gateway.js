import { pino } from 'pino'
import { startServer } from '../../src/cli/server.ts'
import { resolveConfig } from '../../src/runtime/config/settings.ts'
import { get } from './http.js'
import { filesUnder, temporaryFolder } from './system.js'
import { repoPath } from './command.js'

/** A gateway in this process, on a real socket. `plcUrl` is required, so that no test can reach the public one. */
export async function startGateway(plcUrl, { fetch, resolveHandle, memoryBudget, ...settings } = {}) {
  const folder = settings.cacheDir ? undefined : temporaryFolder()
  const config = resolveConfig({
    port: 0,
    plcUrl: plcUrl.toString(),
    cacheDir: folder?.path,
    workers: 1,
    allowPrivateUpstreams: true,
    shutdownTimeout: '100ms',
    ...settings,
  })
  const logs = []
  const log = pino({}, { write: (line) => logs.push(JSON.parse(line)) })
  const overrides = { fetch, memoryBudget, resolveHandle: resolveHandle ?? (async () => undefined) }
  const server = await startServer(config, overrides, log)
  let stopped
  return {
    url: server.url,
    parts: server.gateway,
    logs,
    files: () => filesUnder(config.cacheDir),
    get: (path, headers, options) => get(server.url + path, headers, options),
    getRepo: (did, query, headers) => get(server.url + repoPath(did, query), headers),
    stop: () => (stopped ??= server.stop().then(() => folder?.stop())),
  }
}

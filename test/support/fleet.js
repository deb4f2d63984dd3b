// Real nginx on the shipped configuration, real Redis, and three built gateways, all on loopback.
import { readFileSync } from 'node:fs'
import { ROOT, spawnGateway } from './command.js'
import { startNginx } from './nginx.js'
import { findProgram, freePort, startProcess, temporaryFolder } from './system.js'

/** A server that can be stopped and started again on the same port. `current` is its process. */
export async function restartable(start) {
  const port = await freePort()
  const server = {
    port,
    url: `http://127.0.0.1:${port}`,
    start: async () => void (server.current = await start(port)),
    stop: (signal) => server.current.stop(signal),
  }
  await server.start()
  return server
}

/** Only the addresses and the number of workers differ from what Compose mounts. */
function shippedConfig(port, replicas) {
  return (
    readFileSync(`${ROOT}docker/nginx.conf`, 'utf8')
      // One worker may be given every connection.
      .replace('worker_processes auto', 'worker_processes 1')
      .replace('listen 8080', `listen 127.0.0.1:${port}`)
      .replace(/gateway(\d):3000/g, (_, number) => `127.0.0.1:${replicas[number - 1].port}`)
  )
}

export async function startFleet(plcUrl, flags = [], options = {}) {
  const folder = temporaryFolder()
  const redis = await restartable((port) =>
    startProcess(
      findProgram('redis-server') ?? 'redis-server',
      ['--port', port, '--bind', '127.0.0.1', '--save', ''],
      port,
      {
        cwd: folder.path,
      },
    ),
  )
  const shared = [
    '--redis-url',
    `redis://127.0.0.1:${redis.port}`,
    '--trust-proxy',
    1,
    '--workers',
    1,
    ...flags,
  ]
  const replicas = []
  for (const name of ['1', '2', '3']) {
    const cacheDir = `${folder.path}/${name}`
    const replica = await restartable((port) => spawnGateway(plcUrl, cacheDir, shared, { port, ...options }))
    replicas.push(Object.assign(replica, { cacheDir }))
  }
  const port = await freePort()
  const nginx = await startNginx(shippedConfig(port, replicas), port)
  return {
    url: nginx.url,
    port,
    redis,
    replicas,
    async stop() {
      await nginx.stop()
      await Promise.all([...replicas, redis].map((server) => server.stop('SIGKILL')))
      folder.stop()
    },
  }
}

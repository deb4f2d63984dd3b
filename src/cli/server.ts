import { type Logger, pino } from 'pino'
import { every, systemClock } from '../runtime/clock.ts'
import { buildApp, type Mount } from '../../routes/app.ts'
import { mount } from '../../routes/mount.ts'
import type { Config } from '../runtime/config/settings.ts'
import { type Gateway, openGateway, type Overrides } from '../gateway/gateway.ts'
import type { RepoSource } from '../gateway/source.ts'

export interface Server {
  url: string
  /** Stops listening, lets running transfers finish until the deadline, and destroys those that have not. */
  stop(this: void): Promise<void>
}

export async function startServer(
  config: Config,
  overrides: Overrides = {},
  log: Logger = pino({ level: config.logLevel }),
): Promise<Server & { gateway: Gateway }> {
  const gateway = await openGateway(config, log, overrides)
  return { ...(await listen(gateway, mount, log)), gateway }
}

export async function listen<Source extends RepoSource>(
  source: Source,
  mountOn: Mount<Source>,
  log: Logger,
): Promise<Server> {
  const { config } = source
  const app = await buildApp(source, mountOn, log)
  const url = await app
    .listen({ port: config.port, host: config.host, backlog: 4096 })
    .catch(async (error: unknown) => {
      await app.close()
      throw error
    })
  return {
    url,
    async stop() {
      log.info('shutting down')
      // A connection that is busy now would otherwise be kept alive after its response.
      const cancelSweep = every(50, () => app.server.closeIdleConnections())
      const cancelDeadline = systemClock.after(config.shutdownTimeout, () => app.server.closeAllConnections())
      await app.close()
      cancelSweep()
      cancelDeadline()
    },
  }
}

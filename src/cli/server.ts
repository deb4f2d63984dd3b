import { type Logger, pino } from 'pino'
import { every, systemClock } from '../runtime/clock.ts'
import { buildApp } from '../../routes/app.ts'
import type { Config } from '../runtime/config/settings.ts'
import { type Gateway, openGateway, type Overrides } from '../gateway/gateway.ts'

export interface Server {
  url: string
  gateway: Gateway
  /** Stops listening, lets running transfers finish until the deadline, and destroys those that have not. */
  stop(): Promise<void>
}

export async function startServer(
  config: Config,
  overrides: Overrides = {},
  log: Logger = pino({ level: config.logLevel }),
): Promise<Server> {
  const gateway = await openGateway(config, log, overrides)
  const app = await buildApp(gateway, log)
  const url = await app
    .listen({ port: config.port, host: config.host, backlog: 4096 })
    .catch(async (error: unknown) => {
      await app.close()
      throw error
    })
  return {
    url,
    gateway,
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

import type { FastifyPluginAsync } from 'fastify'
import { resolveConfig, type Settings } from '../src/config/settings.ts'
import { openGateway } from '../src/gateway/gateway.ts'
import type { IdentityOverrides } from '../src/identity/resolver.ts'
import { mount } from './mount.ts'

/** The flags of `star-lite serve` in camel case, less those that belong to the app that embeds the gateway. */
export type GatewayOptions = Omit<Settings, 'port' | 'host' | 'trustProxy' | 'shutdownTimeout' | 'logLevel'> &
  IdentityOverrides

/** The gateway as a Fastify plugin. It keeps its hooks and its error handler to its own routes. */
export const gateway: FastifyPluginAsync<GatewayOptions> = async (app, options) => {
  const { fetch, resolveHandle, ...settings } = options
  await mount(app, await openGateway(resolveConfig(settings), app.log, { fetch, resolveHandle }))
}

import type { FastifyPluginAsync } from 'fastify'
import { readValues } from '../src/runtime/config/library.ts'
import { checkConfig, SETTING_NAMES, type Settings } from '../src/runtime/config/settings.ts'
import { quote } from '../src/format/bytes/text.ts'
import { nearestName } from '../src/format/options.ts'
import { openGateway } from '../src/gateway/gateway.ts'
import type { IdentityOverrides } from '../src/net/identity/resolver.ts'
import { mount } from './mount.ts'

/** These belong to the app that embeds the gateway. */
const APP_SETTINGS = ['port', 'host', 'trustProxy', 'shutdownTimeout', 'logLevel'] as const
const OVERRIDES = ['fetch', 'resolveHandle'] as const
const NAMES = [...SETTING_NAMES.filter((name) => !APP_SETTINGS.some((each) => each === name)), ...OVERRIDES]
/** Fastify reads these for itself, and passes them on. */
const REGISTER_OPTIONS = ['prefix', 'logLevel', 'logSerializers']

/** The flags of `star-lite serve` in camel case, less those that belong to the app that embeds the gateway. */
export type GatewayOptions = Omit<Settings, (typeof APP_SETTINGS)[number]> & IdentityOverrides

function ignoredOptions(options: GatewayOptions): string[] {
  return Object.entries(options).flatMap(([key, value]) => {
    if (value === undefined || [...NAMES, ...REGISTER_OPTIONS].includes(key)) return []
    const near = nearestName(key, NAMES)
    const advice = APP_SETTINGS.some((name) => name === key)
      ? ': set that on the Fastify app'
      : near
        ? `: did you mean "${near}"?`
        : ''
    return [`${quote(key, 100)} is not an option of the gateway plugin, and is ignored${advice}`]
  })
}

/** The gateway as a Fastify plugin. It keeps its hooks and its error handler to its own routes. */
export const gateway: FastifyPluginAsync<GatewayOptions> = async (app, options) => {
  // An app has no logger unless it asks for one.
  const isLogging = app.log.level !== undefined && !['silent', 'fatal', 'error'].includes(app.log.level)
  for (const warning of ignoredOptions(options)) {
    if (isLogging) app.log.warn(warning)
    else process.emitWarning(warning, 'StarLiteWarning')
  }
  const { fetch, resolveHandle, ...config } = readValues(options, SETTING_NAMES, OVERRIDES)
  await mount(app, await openGateway(checkConfig(config), app.log, { fetch, resolveHandle }))
}

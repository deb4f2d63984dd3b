import { checkConfig, SETTING_NAMES } from '../runtime/config/settings.ts'
import { planMemory } from '../runtime/memory/plan.ts'
import { limitHeaps } from '../runtime/memory/tuning.ts'
import { type Command, untilSignalled } from './command.ts'

export const serve: Command = {
  usage: 'serve [flags]',
  summary: 'Run the gateway. Sizes and times take units (512MiB, 10s); a bare number is bytes or seconds.',
  operands: [0, 0],
  options: SETTING_NAMES,
  allInEnvironment: true,
  isServer: true,
  examples: ['serve --port 8080 --cache-size 50GiB --contact ops@example.com', 'serve --default-format car'],
  async run({ options }) {
    const config = checkConfig(options)
    limitHeaps(planMemory(config))
    // The other commands start faster without the server's modules.
    const { startServer } = await import('./server.ts')
    const server = await startServer(config)
    await untilSignalled()
    await server.stop()
    return 0
  },
}

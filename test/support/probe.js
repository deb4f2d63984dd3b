import { BIN, ROOT, spawnGateway } from './command.js'
import { startStandIn } from './stand-in.js'
import { scoped, scratchFolder } from './suite.js'
import { until } from './system.js'

/** A built gateway with a file of this folder loaded into it, which answers SIGUSR2 with `PROBED <JSON>`. */
export async function startProbed(file, { nodeFlags = [], env = {} } = {}) {
  const upstream = await scoped(startStandIn())
  const gateway = await scoped(
    spawnGateway(upstream.url, await scratchFolder(), ['--workers', 1], {
      launch: [process.execPath, '--expose-gc', `--import=${ROOT}test/support/${file}`, ...nodeFlags, BIN],
      env: { ...process.env, ...env },
    }),
  )
  return { upstream, gateway }
}

/** Resolves to the probe's next report. */
export async function probe({ pid, output }) {
  const reports = () => [...output().matchAll(/PROBED (.*)\n/g)]
  const earlier = reports().length
  process.kill(pid, 'SIGUSR2')
  return JSON.parse((await until(() => reports()[earlier], 60_000))[1])
}

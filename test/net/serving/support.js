import { spawnGateway, BIN } from '../../support/command.js'
import { startKeepingRelay } from '../../support/firehose.js'
import { folderWith } from '../../support/folder.js'
import { scoped } from '../../support/suite.js'
import { freePort, startProcess } from '../../support/system.js'

const NO_DIRECTORY = 'http://127.0.0.1:1'
/** Gives `localhost` a second address, as IPv6 does on most machines. Fastify starts a further server for it. */
export const SECOND_ADDRESS = '127.0.0.2'
const TWO_ADDRESSES = `data:text/javascript,
  import dns from 'node:dns'
  const { lookup } = dns
  const addresses = ['127.0.0.1', '${SECOND_ADDRESS}'].map((address) => ({ address, family: 4 }))
  dns.lookup = (name, options, done) =>
    name === 'localhost' && options.all ? done(null, addresses) : lookup(name, options, done)`

/** The command, with room for so many file descriptors. */
function launchWith(descriptors = 1024) {
  const node = [process.execPath, `--import=${TWO_ADDRESSES.replaceAll('\n', '%0A')}`, BIN]
  return ['sh', '-c', `ulimit -n ${descriptors} && exec "$@"`, 'sh', ...node]
}

export async function spawnServe(descriptors, plcUrl = NO_DIRECTORY) {
  const { cwd } = await folderWith()
  const flags = ['--host', 'localhost', '--workers', 1, '--shutdown-timeout', '100ms']
  return scoped(spawnGateway(plcUrl, cwd, flags, { launch: launchWith(descriptors) }))
}

export async function spawnTap(descriptors) {
  const [{ cwd, env }, relay, port] = await Promise.all([
    folderWith(),
    scoped(startKeepingRelay()),
    freePort(),
  ])
  const [program, ...launch] = launchWith(descriptors)
  const args = ['sync', 'dir', '--tap', `localhost:${port}`, '--relay-url', relay.url]
  return scoped(startProcess(program, [...launch, ...args], port, { cwd, env }))
}

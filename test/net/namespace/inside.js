// Run inside fresh namespaces, in an empty folder: sets up the little network, and plays one scenario.
import assert from 'node:assert/strict'
import { execSync } from 'node:child_process'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { createServer } from 'node:https'
import { networkInterfaces } from 'node:os'
import { resolve } from 'node:path'
import dnsPacket from 'dns-packet'
import { BIN } from '../../support/command.js'
import { startStandIn } from '../../support/stand-in.js'
import { startProcess } from '../../support/system.js'
import { NEAR, SCENARIOS } from './scenarios.js'

assert.deepEqual(networkInterfaces(), {}, 'this has to run in a network namespace of its own')
const sh = (line) => execSync(line, { stdio: 'pipe', env: { PATH: `${process.env.PATH}:/usr/sbin` } })
writeFileSync('resolv.conf', 'nameserver 127.0.0.53\n')
writeFileSync('hosts', `127.0.0.1 localhost\n${NEAR} listed.pds.test # not in DNS\n`)
sh(`ip link set lo up && ip address add ${NEAR}/32 dev lo`)
sh('mount --bind resolv.conf /etc/resolv.conf && mount --bind hosts /etc/hosts')

const KEY = 'openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
sh(`${KEY} -subj /CN=authority -keyout ca.key -out ca.pem`)
const certificate = (name, signer) => {
  sh(
    `${KEY} -subj /CN=${name} -addext 'subjectAltName=DNS:*.pds.test' ${signer} -keyout ${name}.key -out ${name}.pem`,
  )
  return { key: readFileSync(`${name}.key`), cert: readFileSync(`${name}.pem`) }
}

/** `name type` → answers, or null to drop the query. Names under dead.test are always dropped. */
const zone = {}
function answer(message, { port, address }) {
  const { id, questions } = dnsPacket.decode(message)
  const { name, type } = questions[0]
  const found = zone[`${name.toLowerCase()} ${type}`]
  if (found === null || name.toLowerCase().endsWith('dead.test')) return
  const exists = Object.keys(zone).some((key) => key.startsWith(`${name.toLowerCase()} `))
  const flags = dnsPacket.RECURSION_AVAILABLE | (exists ? 0 : 3)
  const answers = (found ?? []).map((data) => ({ name, type, data }))
  this.send(dnsPacket.encode({ type: 'response', id, flags, questions, answers }), port, address)
}
for (const address of ['127.0.0.53', '127.0.0.1'])
  createSocket('udp4').on('message', answer).bind(53, address)

const upstream = await startStandIn()
/** `host/path` → body. All else goes on to the stand-in. */
const files = {}
const front = (incoming, response) => {
  const file = files[incoming.headers.host + incoming.url]
  if (file) response.end(file)
  else
    request(upstream.url + incoming.url, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    ).end()
}
const secure = createServer(certificate('good', '-CA ca.pem -CAkey ca.key'), front)
await once(secure.listen(443), 'listening')
await once(createServer(certificate('self-signed', ''), front).listen(8443), 'listening')

/** The built gateway, with its address guard on. */
function startGateway(env = {}, flags = []) {
  const args = [BIN, 'serve', '--workers', '1', '--plc-url', upstream.url, '--cache-dir', 'cache', ...flags]
  return startProcess(process.execPath, args, 3000, {
    env: { NODE_EXTRA_CA_CERTS: resolve('ca.pem'), ...env },
  })
}

await SCENARIOS[process.argv[2]]({ zone, files, upstream, secure, startGateway })
console.log('held')
process.exit(0)

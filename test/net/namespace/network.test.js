// Names, TLS, proxies and distant hosts. Each scenario runs in network and mount namespaces of its own, where
// nothing can leave the machine, with its own name server, certificate authority and public-looking addresses.
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { isPublicAddress } from '../../../src/net/upstream/guard.ts'
import { describeUnless, describeWith, scratchFolder } from '../../support/suite.js'
import { run } from '../../support/system.js'
import { SCENARIOS } from './scenarios.js'

const UNSHARE = ['--map-root-user', '--net', '--mount']
const lack =
  spawnSync('unshare', [...UNSHARE, 'true']).status !== 0 && 'no network namespace can be made here'

describeUnless(lack, 'in a network of its own', () =>
  describeWith(['ip', 'openssl', 'socat'], 'with real DNS and TLS', () => {
    test.each(Object.keys(SCENARIOS))('%s', async (name) => {
      const script = join(import.meta.dirname, 'inside.js')
      const { code, text, stderr } = await run('unshare', [...UNSHARE, process.execPath, script, name], {
        cwd: await scratchFolder(),
        timeout: 100_000,
      })
      expect([code, text], stderr).toEqual([0, 'held\n'])
    })
  }),
)

// This only classifies text: nothing connects to any of these.
test('29: a NAT64 address is judged by the IPv4 address in it', () => {
  const addresses = ['64:ff9b::93.184.215.14', '64:ff9b::7f00:1', '64:ff9b::a9fe:101', '64:ff9b:1::5db8:d70e']
  expect(addresses.map(isPublicAddress)).toEqual([true, false, false, false])
})

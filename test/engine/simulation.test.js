import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { GUARDS } from './simulation/guards.js'

const RUN = fileURLToPath(new URL('simulation/run.js', import.meta.url))

const simulate = (...args) =>
  new Promise((resolve) =>
    execFile(process.execPath, [RUN, ...args], (_error, stdout, stderr) => resolve(stdout || stderr)),
  )

test('the engine is safe, and live once the faults stop', async () => {
  expect(await simulate('--count', '5000')).toBe('5000 histories hold\n')
})

test.each(Object.keys(GUARDS))('the simulation fails without the rule that %s', async (guard) => {
  const [, , , finding, from = 1] = GUARDS[guard]
  expect(await simulate('--from', String(from), '--count', '20000', '--without', guard)).toMatch(finding)
})

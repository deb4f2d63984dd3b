import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { describe, expect, test } from 'vitest'
import { GUARDS } from './simulation/guards.js'

const RUN = fileURLToPath(new URL('simulation/run.js', import.meta.url))

const simulate = (...args) =>
  new Promise((resolve) =>
    execFile(process.execPath, [RUN, ...args], (_error, stdout, stderr) => resolve(stdout || stderr)),
  )

describe.each(Object.keys(GUARDS))('%s', (keeper) => {
  test('the engine is safe, and live once the faults stop', async () => {
    expect(await simulate('--only', keeper, '--count', '5000')).toBe(`5000 histories hold: ${keeper}\n`)
  })

  test.each(Object.keys(GUARDS[keeper]))('the simulation fails without the rule that %s', async (guard) => {
    const [, , , finding, from = 1] = GUARDS[keeper][guard]
    const search = ['--only', keeper, '--from', String(from), '--count', '20000']
    expect(await simulate(...search, '--without', guard)).toMatch(finding)
  })
})

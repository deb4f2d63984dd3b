// What the gateway stops using, it lets go of. allocator.test.js follows that memory on to the system.
import { finished } from 'node:stream/promises'
import { expect, test } from 'vitest'
import { probe, startProbed } from '../support/probe.js'
import { bulkyRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { expectRepo, setUp } from '../support/suite.js'
import { until } from '../support/system.js'

const MIB = 2 ** 20

async function peakOverAlive(...nodeFlags) {
  const { gateway } = await startProbed('churn.js', { nodeFlags })
  return probe(gateway)
}

test("the server's heap stays near what is alive in it", async () => {
  expect(await peakOverAlive()).toBeLessThan(3.5)
})

test.each(['--heap-growing-percent=300', '--heap_growing_percent=300'])(
  "the operator's own %s stands",
  async (flag) => {
    expect(await peakOverAlive(flag)).toBeGreaterThan(3.5)
  },
)

test('an idle worker frees the 32 MiB of pages that a repo took, and serves the next one', async () => {
  const { upstream, gateway } = await setUp()
  const [worker] = gateway.parts.pool.threads
  const buffersAlive = async () => {
    // Only for the full collection that comes with it.
    await finished((await worker.getHeapSnapshot()).resume())
    return (await worker.getHeapStatistics()).external_memory
  }
  for (const seed of [1, 2]) {
    const repo = await makeRepo({ seed, records: bulkyRecords(seed, 64, MIB / 2) })
    upstream.host(repo)
    expectRepo(await gateway.getRepo(repo.did), repo.starLite())
    await until(async () => (await buffersAlive()) < 16 * MIB, 30_000)
  }
})

// What `serve` does with freed memory. Without addons it can do nothing, which shows what glibc does when left alone.
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { repoPath } from '../support/command.js'
import { get, ZSTD } from '../support/http.js'
import { probe, startProbed } from '../support/probe.js'
import { makeRepo } from '../support/repo.js'
import { describeUnless, expectRepo } from '../support/suite.js'
import { memoryOf, until } from '../support/system.js'

const LEFT_ALONE = 'freed memory is left to the allocator'
const HALF_OF_THE_HOLES = 120
const HALF_OF_THE_LARGE_BLOCKS = 64
const hasGlibc = 'glibcVersionRuntime' in process.report.getReport().header
const repo = await makeRepo()

async function start(options) {
  const { upstream, gateway } = await startProbed('allocations.js', options)
  upstream.host(repo)
  expectRepo(await get(gateway.url + repoPath(repo.did), ZSTD), repo.starLite())
  return gateway
}

async function allocate(gateway) {
  const { largeBlocksInArena, peak } = await probe(gateway)
  return { largeBlocksInArena, returned: () => peak - memoryOf(gateway.pid, 'VmRSS') }
}

describeUnless(!hasGlibc && 'this system has no glibc', 'the allocator', () => {
  test('large blocks stay out of the arenas, and holes go back to the system time and again', async () => {
    const gateway = await start()
    for (let round = 0; round < 2; round++) {
      const { largeBlocksInArena, returned } = await allocate(gateway)
      expect(largeBlocksInArena).toBeLessThan(HALF_OF_THE_LARGE_BLOCKS)
      await until(() => returned() > HALF_OF_THE_HOLES)
    }
    expect(gateway.output()).not.toContain(LEFT_ALONE)
    expect(await gateway.stop()).toEqual([0, null])
  })

  test('with no addons the gateway serves, says so once, and keeps what it freed', async () => {
    const gateway = await start({ nodeFlags: ['--no-addons'] })
    const { largeBlocksInArena, returned } = await allocate(gateway)
    expect(largeBlocksInArena).toBeGreaterThan(HALF_OF_THE_LARGE_BLOCKS)
    await setTimeout(3000)
    expect(returned()).toBeLessThan(HALF_OF_THE_HOLES)
    expect(gateway.output().split(LEFT_ALONE)).toHaveLength(2)
  })

  test.each([
    { MALLOC_MMAP_THRESHOLD_: '16777216' },
    { GLIBC_TUNABLES: 'glibc.malloc.arena_max=4:glibc.malloc.mmap_threshold=16777216' },
  ])("the operator's own threshold stands: %o", async (env) => {
    const { largeBlocksInArena } = await allocate(await start({ env }))
    expect(largeBlocksInArena).toBeGreaterThan(HALF_OF_THE_LARGE_BLOCKS)
  })
})

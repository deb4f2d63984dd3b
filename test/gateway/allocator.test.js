// What `serve` does with freed memory. Without addons it can do nothing, which shows what glibc does when left alone.
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { BIN, repoPath, ROOT, spawnGateway } from '../support/command.js'
import { get, ZSTD } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { describeUnless, expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { memoryOf, until } from '../support/system.js'

const LEFT_ALONE = 'freed memory is left to the allocator'
const HALF_OF_THE_HOLES = 120
const HALF_OF_THE_LARGE_BLOCKS = 64
const hasGlibc = 'glibcVersionRuntime' in process.report.getReport().header
const repo = await makeRepo()

async function start({ nodeFlags = [], env = {} } = {}) {
  const upstream = await scoped(startStandIn())
  upstream.host(repo)
  const hook = `--import=${ROOT}test/support/allocations.js`
  const gateway = await scoped(
    spawnGateway(upstream.url, await scratchFolder(), ['--workers', 1], {
      launch: [process.execPath, '--expose-gc', hook, ...nodeFlags, BIN],
      env: { ...process.env, ...env },
    }),
  )
  expectRepo(await get(gateway.url + repoPath(repo.did), ZSTD), repo.starLite())
  return gateway
}

async function allocate({ pid, output }) {
  const reports = () => [...output().matchAll(/ALLOCATED (.*)\n/g)]
  const earlier = reports().length
  process.kill(pid, 'SIGUSR2')
  const { largeBlocksInArena, peak } = JSON.parse((await until(() => reports()[earlier], 60_000))[1])
  return { largeBlocksInArena, returned: () => peak - memoryOf(pid, 'VmRSS') }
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

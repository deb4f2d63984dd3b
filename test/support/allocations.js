// Loaded into a gateway's process with --expose-gc. On SIGUSR2 it allocates and frees, and prints what it saw, in MiB.
import { readFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { memoryOf } from './system.js'

const held = []
const filled = (count, size) => Array.from({ length: count }, () => Buffer.allocUnsafeSlow(size).fill(1))

/** The main thread's arena. A block that glibc maps on its own lies outside it. */
function arenaSize() {
  const maps = readFileSync('/proc/self/maps', 'utf8').matchAll(/^(\w+)-(\w+) .*\[heap]$/gm)
  return maps.reduce((total, [, start, end]) => total + parseInt(end, 16) - parseInt(start, 16), 0) / 2 ** 20
}

async function collect() {
  globalThis.gc()
  await setTimeout(100)
  globalThis.gc()
}

process.on('SIGUSR2', async () => {
  // Freeing one large block is what raises glibc's own thresholds.
  filled(1, 16 << 20)
  await collect()
  const before = arenaSize()
  held.push(filled(16, 8 << 20))
  const largeBlocksInArena = arenaSize() - before

  // 256 MiB of small blocks, of which one in 16 stays, so that what is freed lies in holes.
  held.push(filled(4096, 64 << 10))
  const peak = memoryOf(process.pid, 'VmRSS')
  held.push(held.pop().filter((_, index) => index % 16 === 15))
  await collect()
  console.log(`PROBED ${JSON.stringify({ largeBlocksInArena, peak })}`)
})

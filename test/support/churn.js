// Loaded into a gateway's process with --expose-gc. On SIGUSR2 it keeps replacing a steady set of long-lived objects,
// and prints the heap's peak as a multiple of what is alive.
import { getHeapStatistics } from 'node:v8'

const OBJECTS = 100_000
const ROUNDS = 8
const used = () => getHeapStatistics().used_heap_size

process.on('SIGUSR2', () => {
  const objectOf = (value) => new Array(128).fill(value)
  const held = Array.from({ length: OBJECTS }, (_, index) => objectOf(index))
  globalThis.gc()
  const alive = used()
  let peak = 0
  for (let index = 0; index < OBJECTS * ROUNDS; index++) {
    held[index % OBJECTS] = objectOf(index)
    if (index % 1000 === 0) peak = Math.max(peak, used())
  }
  console.log(`PROBED ${peak / alive}`)
})

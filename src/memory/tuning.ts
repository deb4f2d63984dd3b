import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

const COLLECT_EVERY = 4 << 20

let collect = globalThis.gc
let uncollected = 0

function exposeCollector(): NodeJS.GCFunction {
  setFlagsFromString('--expose-gc')
  const exposed = runInNewContext('gc') as NodeJS.GCFunction
  setFlagsFromString('--no-expose-gc')
  return exposed
}

/**
 * Notes that a buffer was passed on and is now garbage. A thread that only moves bytes makes too few objects to set
 * off a young collection, so V8 lets dead buffers pile up and then collects the whole heap, at fifty times the cost.
 */
export function discarded(bytes: number): void {
  uncollected += bytes
  if (uncollected < COLLECT_EVERY) return
  uncollected = 0
  collect ??= exposeCollector()
  void collect({ type: 'minor' })
}

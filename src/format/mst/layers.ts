import type { Span } from '../bytes/buffers.ts'
import { nativeCrypto } from '../bytes/native.ts'
import { keyLayer } from './key.ts'
import { LANES, MAX_SHORT_SIZE, ShortHasher } from './simd/short-hasher.ts'

export { LANES }

/** Null where there is none: a page's Content-Security-Policy may forbid WebAssembly, and so may a runtime. */
let hasher: ShortHasher | null | undefined

function openHasher(): ShortHasher | null {
  try {
    return nativeCrypto ? new ShortHasher() : null
  } catch {
    return null
  }
}

/** Puts the `keyLayer` of each of the first `count` keys, up to `LANES` of them, in `layers`. */
export function findLayers(keys: readonly Span[], count: number, layers: Uint8Array): void {
  if (hasher === undefined) hasher = openHasher()
  if (hasher) {
    for (let lane = 0; lane < count; lane++) {
      if (keys[lane].length <= MAX_SHORT_SIZE) hasher.put(lane, keys[lane])
    }
    hasher.run()
  }
  for (let lane = 0; lane < count; lane++) {
    const zeros = hasher && keys[lane].length <= MAX_SHORT_SIZE ? Math.clz32(hasher.firstWord(lane)) : 32
    layers[lane] = zeros < 32 ? zeros >> 1 : keyLayer(keys[lane])
  }
}

/** A seeded source of numbers (SplitMix32), so that every run sees the same cases. */
export function seeded(seed) {
  let state = seed | 0
  const next = () => {
    state = (state + 0x9e3779b9) | 0
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad)
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97)
    return ((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32
  }
  const below = (limit) => Math.floor(next() * limit)
  const pick = (items) => items[below(items.length)]
  return {
    next,
    below,
    pick,
    bytes(length) {
      const bytes = Buffer.alloc(length)
      for (let index = 0; index < length; index++) bytes[index] = below(256)
      return bytes
    },
    text(alphabet, length) {
      const codes = Array.from({ length }, () => alphabet.charCodeAt(below(alphabet.length)))
      return String.fromCharCode(...codes)
    },
    shuffle(items) {
      const shuffled = [...items]
      for (let index = shuffled.length - 1; index > 0; index--) {
        const other = below(index + 1)
        ;[shuffled[index], shuffled[other]] = [shuffled[other], shuffled[index]]
      }
      return shuffled
    },
    /** The bytes in pieces of 1 to `longest`. */
    chunks(bytes, longest) {
      const pieces = []
      for (let at = 0; at < bytes.length;) pieces.push(bytes.subarray(at, (at += 1 + below(longest))))
      return pieces
    },
  }
}

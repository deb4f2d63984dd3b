/** Values at which lengths, CBOR heads and varints change their shape. */
const EDGES = [
  0x00, 0x01, 0x17, 0x18, 0x19, 0x1a, 0x1b, 0x58, 0x5a, 0x7f, 0x80, 0x9a, 0x9f, 0xbf, 0xd8, 0xf5, 0xf6, 0xff,
]
const HUGE = [
  'ffffffff0f',
  '808080808020',
  'ffffffffffffffffff01',
  '5b7fffffffffffffff',
  '9affffffff',
  '99ffff',
]

function mutateOnce(random, bytes) {
  // Headers are a small part of a file, and a large part of its parsers.
  const at = random.below(random.next() < 0.3 ? Math.min(bytes.length, 240) : bytes.length)
  const length = 1 + random.below(random.pick([2, 40, 400]))
  const splice = (removed, ...added) =>
    Buffer.concat([
      bytes.subarray(0, at),
      ...added.map((each) => Buffer.from(each)),
      bytes.subarray(at + removed),
    ])
  const from = random.below(bytes.length)
  return random.pick([
    () => splice(1, [bytes[at] ^ (1 << random.below(8))]),
    () => splice(1, [bytes[at] + random.pick([-1, 1])]),
    () => splice(random.below(2), [random.pick(EDGES)]),
    () => splice(random.below(3), Buffer.from(random.pick(HUGE), 'hex')),
    () => splice(length),
    () => splice(bytes.length),
    () => splice(random.pick([0, length]), random.bytes(length)),
    () => splice(random.pick([0, length]), bytes.subarray(from, from + length)),
    () => splice(0, Buffer.alloc(10 * length, random.pick([0x81, 0xa1, 0x80, 0x00]))),
  ])()
}

export function mutate(random, bytes) {
  do bytes = mutateOnce(random, bytes)
  while (random.next() < 0.3)
  return bytes
}

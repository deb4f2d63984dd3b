// CBOR put together by hand, since an encoder refuses to write most of what a reader has to be tried on.
const hex = (text) => Buffer.from(text, 'hex')
const DIGEST = 'ab'.repeat(32)
const CHARACTERS = [
  ...'az 09"\\/\0\b\t\n\f\r\x1b\x7f\x80\x9f\xa0é\u07ff\u0800\u2027\u2028\u202e\u202f\u2066\u2069\u206a語\ud7ff\ue000\ufeff\uffff😀\u{10ffff}',
]
const INTEGERS = [0n, 23n, 24n, 255n, 256n, 65535n, 65536n, 2n ** 32n - 1n, 2n ** 32n, 2n ** 53n - 2n]
const KEYS = [
  '',
  '$type',
  'text',
  'a',
  'b',
  'toJSON',
  'constructor',
  '$linked',
  '-1',
  'é',
  '"\n',
  'k'.repeat(30),
]
const ODD_KEYS = ['$link', '$bytes', '__proto__', '0', '7', '10', '01', '4294967295']
const BAD_UTF8 = [
  '80',
  'c080',
  'c1bf',
  'c2',
  'c241',
  'e09fbf',
  'e280',
  'eda080',
  'edbfbf',
  'f08fbfbf',
  'f4908080',
  'f8908080',
  'ff',
]
export const ODD_ITEMS = Object.values({
  floats: ['fb3ff8000000000000', 'fb4000000000000000', 'fb7ff8000000000000', 'fa3fc00000', 'f93e00'],
  bigIntegers: ['1b001fffffffffffff', '1b0020000000000000', '3b001fffffffffffff', '3bffffffffffffffff'],
  longHeads: ['1817', '1900ff', '1a0000ffff', '1b00000000ffffffff', '780161', '9800', 'b800', '5800'],
  simpleValues: ['f7', 'f3', 'f814', 'f8ff', 'ff', '1c', ''],
  indefinite: ['9f01ff', 'bf616101ff', '7f6161ff'],
  keys: ['a10101', 'a1416101', 'a2616101616102', 'a2616201616102', 'a262616101616202', 'a260016002'],
  links: [
    `d82a5823001220${DIGEST}`,
    `d82a58250001701220${DIGEST}`,
    `d82a58250101711220${DIGEST}`,
    'd82a40',
    'c101',
  ],
  deep: [64, 65, 66, 500].map((depth) => `${'81'.repeat(depth)}00`),
  text: BAD_UTF8.map((bad) => (0x60 + bad.length / 2).toString(16) + bad),
})
  .flat()
  .map(hex)

function head(major, value) {
  if (value < 24) return Buffer.of(major | Number(value))
  const power = [8, 16, 32, 64].findIndex((bits) => value < 2 ** bits)
  return Buffer.concat([Buffer.of(major | (24 + power)), hex(value.toString(16).padStart(2 << power, '0'))])
}

const sized = (major, bytes) => Buffer.concat([head(major, bytes.length), bytes])

/** A map of every kind of value. `oddness` is the chance that each key or value is one that no encoder should write. */
export function oddCbor(random, oddness) {
  const several = (most, make) => Array.from({ length: random.below(most + 1) }, make)
  const text = (value) => sized(0x60, Buffer.from(value))
  function map(depth) {
    const names = new Set(several(5, () => random.pick(random.next() < oddness ? ODD_KEYS : KEYS)))
    const keys = [...names].map(text).sort(Buffer.compare)
    return Buffer.concat([head(0xa0, keys.length), ...keys.flatMap((key) => [key, item(depth + 1)])])
  }
  function array(depth) {
    const items = several(4, () => item(depth + 1))
    return Buffer.concat([head(0x80, items.length), ...items])
  }
  function item(depth) {
    if (random.next() < oddness) return random.pick(ODD_ITEMS)
    return random.pick([
      () => text(several(random.pick([3, 200]), () => random.pick(CHARACTERS)).join('')),
      () => head(random.pick([0x00, 0x20]), random.pick(INTEGERS)),
      () => sized(0x40, random.bytes(random.below(40))),
      () => Buffer.concat([hex(`d82a58250001${random.pick(['71', '55'])}1220`), random.bytes(32)]),
      () => hex(random.pick(['f4', 'f5', 'f6'])),
      ...(depth < 4 ? [map, array] : []),
    ])(depth)
  }
  return map(0)
}

function varint(value) {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...varint(value >> 7)]
}

/** `[key, bytes]` pairs as a batch of entries. */
export function batchOf(entries) {
  const fields = entries.flat().map((field) => Buffer.from(field))
  return Buffer.concat(fields.flatMap((field) => [Buffer.from(varint(field.length)), field]))
}

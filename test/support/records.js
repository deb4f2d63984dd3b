import { seeded } from './random.js'

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567'
const TID_DIGITS = '234567abcdefghijklmnopqrstuvwxyz'

export function didOf(random) {
  return `did:plc:${random.text(BASE32, 24)}`
}

export function tidOf(micros, clock = 0) {
  const digits = micros.toString(32).padStart(11, '0') + clock.toString(32).padStart(2, '0')
  return String.fromCharCode(...Array.from(digits, (digit) => TID_DIGITS.charCodeAt(parseInt(digit, 32))))
}

/** `[key, record]` pairs shaped like a real account: 68% likes, 14% posts, 10% reposts, 7% follows, 1% blocks. */
export function* accountRecords(seed, count) {
  const random = seeded(seed)
  const people = Array.from({ length: Math.ceil(Math.sqrt(count) * 10) }, () => didOf(random))
  const words = Array.from({ length: Math.min(count * 5, 4000) }, () =>
    random.text('eeettaaooiinnsshhrdlcumwfgypbvk', 2 + random.below(7)),
  )
  // A few people and words come up far more often than the rest.
  const favourite = (items) => items[Math.floor(random.next() ** 3 * items.length)]
  let now = 1.7e15
  const post = () => ({
    uri: `at://${favourite(people)}/app.bsky.feed.post/${tidOf(now - random.below(8e10), random.below(1024))}`,
    cid: `bafyrei${random.text('abcdefgh', 1)}${random.text(BASE32, 50)}${random.text('aeimquy4', 1)}`,
  })
  const writing = () => ({
    text: Array.from({ length: 2 + random.below(24) }, () => favourite(words)).join(' '),
    langs: ['en'],
    ...(random.next() < 0.4 && { reply: { root: post(), parent: post() } }),
  })
  for (let index = 0; index < count; index++) {
    now += 1 + random.below(1e8)
    const roll = random.next()
    const [collection, fields] =
      roll < 0.68
        ? ['app.bsky.feed.like', { subject: post() }]
        : roll < 0.82
          ? ['app.bsky.feed.post', writing()]
          : roll < 0.92
            ? ['app.bsky.feed.repost', { subject: post() }]
            : [`app.bsky.graph.${roll < 0.99 ? 'follow' : 'block'}`, { subject: didOf(random) }]
    const createdAt = new Date(now / 1000).toISOString()
    yield [`${collection}/${tidOf(now, random.below(1024))}`, { $type: collection, ...fields, createdAt }]
  }
}

export const COLLECTIONS = [
  'a.b.c',
  'a.b.c.d',
  'a.b.cd',
  'a.b-c.d',
  'a.z.y',
  'b.b.b',
  'com.example.long.name',
]

/** Records with keys of every shape, some of them sharing one value. */
export function oddRecords(random, count) {
  const records = new Map()
  while (records.size < count) {
    const length = random.next() < 0.03 ? 200 + random.below(300) : 1 + random.below(12)
    const key = `${random.pick(COLLECTIONS)}/${random.text('AZaz09_~:-', length)}`
    const size = random.next() < 0.02 ? 6000 : 80
    records.set(
      key,
      random.next() < 0.1 ? { shared: random.below(3) } : { bytes: random.bytes(random.below(size)) },
    )
  }
  return [...records]
}

/** Records that do not compress, to make files of a known size. */
export function bulkyRecords(seed, count, size) {
  const random = seeded(seed)
  return Array.from({ length: count }, (_, index) => [`a.b.c/${index}`, random.bytes(size)])
}

// The parsers that a backup adds: a did:plc's log, and the links to blobs in a record.
import assert from 'node:assert/strict'
import { decode, encode } from '@ipld/dag-cbor'
import { blobLinksOf } from '../../src/format/account/blob-links.ts'
import { auditLog, parseLog, signersOf } from '../../src/format/account/plc-log.ts'
import { blobOf, linksIn } from '../support/blobs.js'
import { startLog } from '../support/plc.js'
import { blockOf } from '../support/repo.js'
import { mutate } from './mutate.js'

const LOG = await startLog(1)
await LOG.add({ keySeed: 2 })
await LOG.add({ keySeed: 3, after: 0, priority: 0 })
await LOG.add({ type: 'plc_tombstone' })

/** Changes what a log says while keeping it JSON, and mostly gives a changed operation its new CID. */
function misstate(random) {
  const entries = structuredClone(LOG.entries)
  const [entry, other] = [random.pick(entries), random.pick(entries)]
  const replace = (target, source) => {
    const name = random.pick(Object.keys(target))
    target[name] = random.pick([
      source[name] ?? 0,
      null,
      true,
      1.5,
      '',
      [],
      [7],
      {},
      { '/': 'a', bytes: 'a' },
      entry.cid,
    ])
  }
  random.pick([
    () => replace(entry, other),
    () => replace(entry.operation, other.operation),
    () => delete entry.operation[random.pick(Object.keys(entry.operation))],
    () => entries.splice(random.below(entries.length), 1),
    () => entries.splice(random.below(entries.length), 0, other),
  ])()
  try {
    if (random.next() < 0.8) entry.cid = String(blockOf(encode(entry.operation)).cid)
  } catch {
    // It is no longer a value that CBOR can hold.
  }
  return Buffer.from(JSON.stringify(entries))
}

/** A log that passes holds only operations that were signed, and begins with the first. */
export async function plcLog(random) {
  const log = parseLog(
    random.next() < 0.4 ? mutate(random, Buffer.from(JSON.stringify(LOG.entries))) : misstate(random),
  )
  await auditLog(LOG.did, log)
  assert.equal(log[0].cid, LOG.entries[0].cid)
  for (const { cid, operation } of log)
    assert.deepEqual(operation, LOG.entries.find((entry) => entry.cid === cid)?.operation)
  assert.equal(signersOf(log).filter(({ standing }) => standing === 'last').length, 1)
}

const BLOBS = [1, 2, 3].map((seed) => blobOf(seed, 10))

function valueOf(random, depth) {
  const { link, old } = random.pick(BLOBS)
  const leaves = [
    link,
    old,
    { ...old, size: 1 },
    link.ref,
    'blob',
    1.5,
    -70_000,
    null,
    new Uint8Array(3),
    [],
    {},
  ]
  if (depth === 0 || random.next() < 0.2) return random.pick(leaves)
  const items = Array.from({ length: 1 + random.below(3) }, () => valueOf(random, depth - 1))
  return random.next() < 0.5
    ? items
    : Object.fromEntries(items.map((item) => [random.pick(['ref', 'cid', '$type', '$link', 'a']), item]))
}

/** It never fails, and wherever a strict decoder reads the record, it finds what that does. */
export async function blobLinks(random) {
  const whole = Buffer.from(encode(valueOf(random, 4)))
  const bytes = random.next() < 0.3 ? whole : mutate(random, whole)
  const found = blobLinksOf(bytes).map(({ cid }) => cid)
  let value
  try {
    value = decode(bytes)
  } catch {
    return
  }
  assert.deepEqual(new Set(found), new Set(linksIn(value)))
}

import { expect, onTestFinished, test } from 'vitest'
import { Database } from '../../../src/store/folder/database.ts'
import { Notes } from '../../../src/store/folder/notes.ts'
import { linesOf, Outbox } from '../../../src/store/folder/outbox.ts'
import { seeded } from '../../support/random.js'

test.each([1, 2, 3])('what is in memory and what is in the database read as one list, seed %d', (seed) => {
  const [random, database] = [seeded(seed), new Database('')]
  onTestFinished(() => database.close())
  const open = () => new Outbox(database, new Notes(database))
  let outbox = open()
  /** Each is a place, a DID, and the text of each batch that is left. */
  let parcels = []
  const batchesAt = (place) => {
    const batches = []
    for (let batch = { place, id: 0 }; (batch = outbox.nextInParcel(batch));) batches.push(batch)
    return batches
  }
  for (let step = 0; step < 600; step++) {
    const chosen = random.pick(parcels)
    if (random.below(150) === 0) outbox = open()
    if (chosen && random.below(5) < 3) {
      const index = random.below(chosen.texts.length)
      outbox.remove(batchesAt(chosen.place)[index])
      chosen.texts.splice(index, 1)
      parcels = parcels.filter(({ texts }) => texts.length > 0)
    } else {
      const did = `did:plc:${random.below(4)}`
      const sizes = Array.from({ length: 1 + random.below(2) }, () =>
        random.below(60) ? random.below(30_000) : 400_000,
      )
      const texts = sizes.map((size) => `{"step":${step},"pad":"${'x'.repeat(size)}"}\n`)
      const parcel = outbox.begin(did)
      for (const text of texts) parcel.add(Buffer.from(text))
      parcels.push({ place: parcel.post(), did, texts })
    }
    const from = random.pick(parcels)
    if (!from) continue
    const { place, did, texts } = from
    const last = place + random.below(20)
    const later = parcels.filter((each) => each.place > place && each.place <= last)
    expect(batchesAt(place).map((batch) => String(Buffer.from(linesOf(batch))))).toEqual(texts)
    const upTo = Math.min(last, outbox.lastPlace)
    expect(outbox.parcelsBetween(place, upTo, 5).map((each) => each.place)).toEqual(
      later.slice(0, 5).map((each) => each.place),
    )
    expect(outbox.parcelAfter({ place, did }, upTo)?.place).toBe(
      later.find((each) => each.did === did)?.place,
    )
  }
})

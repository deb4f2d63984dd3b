// Makes did:plc logs with @atproto/crypto and a general CBOR codec, and shares no code with src/.
import { encode } from '@ipld/dag-cbor'
import { base32 } from 'multiformats/bases/base32'
import { blockOf, keypairOf } from './repo.js'

const START = Date.parse('2025-01-01T00:00:00Z')

/** A log with its first operation. Its two rotation keys are of `priority` 0, which is the higher, and 1. */
export async function startLog(seed) {
  const rotation = [await keypairOf(`recovery ${seed}`, 'p256'), await keypairOf(`rotation ${seed}`)]
  const log = { entries: [], did: undefined }
  /** Adds an operation. One that comes `after` any but the last nullifies those between. */
  log.add = async ({
    keySeed = seed,
    after = log.entries.length - 1,
    priority = 1,
    hours = 1,
    ...fields
  } = {}) => {
    const { entries } = log
    const prev = entries[after]?.cid ?? null
    const unsigned =
      fields.type === 'plc_tombstone'
        ? { ...fields, prev }
        : {
            type: 'plc_operation',
            rotationKeys: rotation.map((keypair) => keypair.did()),
            verificationMethods: { atproto: (await keypairOf(keySeed)).did() },
            alsoKnownAs: [`at://name-${entries.length}.test`],
            services: {},
            prev,
            ...fields,
          }
    const sig = Buffer.from(await rotation[priority].sign(encode(unsigned))).toString('base64url')
    const operation = { ...unsigned, sig }
    const { cid } = blockOf(encode(operation))
    log.did ??= `did:plc:${base32.baseEncode(cid.multihash.digest).slice(0, 24)}`
    const time = (entries.length > 0 ? Date.parse(entries.at(-1).createdAt) : START) + hours * 3_600_000
    log.entries = [
      ...entries.map((entry, index) => (index > after ? { ...entry, nullified: true } : entry)),
      {
        did: log.did,
        operation,
        cid: String(cid),
        nullified: false,
        createdAt: new Date(time).toISOString(),
      },
    ]
    return log.entries.at(-1)
  }
  await log.add()
  return log
}

/** The entries of a log whose operations name these PDSes in turn. */
export async function logNaming(...hosts) {
  const log = await startLog(1)
  for (const { url: endpoint } of hosts)
    await log.add({ services: { atproto_pds: { type: 'AtprotoPersonalDataServer', endpoint } } })
  return log.entries
}

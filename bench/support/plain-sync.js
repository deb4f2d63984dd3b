// The script that a user would write in place of `sync`. Run as `node plain-sync.js DIR LIST PLC_URL CONCURRENCY`.
import { readFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { DidResolver } from '@atproto/identity'
import { readCarWithRoot, verifyRepo } from '@atproto/repo'
import { inParallel } from './measure.js'

const [folder, list, plcUrl, concurrency] = process.argv.slice(2)
const resolver = new DidResolver({ plcUrl, timeout: 600_000, fetch })

await inParallel(readFileSync(list, 'utf8').split('\n'), Number(concurrency), async (did) => {
  const { pds, signingKey } = await resolver.resolveAtprotoData(did)
  const car = await (await fetch(`${pds}/xrpc/com.atproto.sync.getRepo?did=${did}`)).bytes()
  const { root, blocks } = await readCarWithRoot(car)
  await verifyRepo(blocks, root, did, signingKey)
  await writeFile(`${folder}/${did.replaceAll(':', '-')}.car`, car)
})

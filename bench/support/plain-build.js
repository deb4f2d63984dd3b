// The baseline: the server that a user would write instead. Run as `node plain-build.js PORT PLC_URL`.
import { promisify } from 'node:util'
import { constants, zstdCompress } from 'node:zlib'
import { DidResolver, MemoryCache } from '@atproto/identity'
import { readCarWithRoot, verifyRepo } from '@atproto/repo'
import Fastify from 'fastify'
import { DEFAULT_ZSTD_LEVEL } from '../../src/runtime/compression/compress.ts'
import { plainStarLite } from './peers.js'

const [port, plcUrl] = process.argv.slice(2)
const resolver = new DidResolver({ plcUrl, didCache: new MemoryCache(), timeout: 600_000, fetch })
const params = { [constants.ZSTD_c_compressionLevel]: DEFAULT_ZSTD_LEVEL }
const app = Fastify()

app.get('/xrpc/com.atproto.sync.getRepo', async ({ query: { did } }, reply) => {
  const { pds, signingKey } = await resolver.resolveAtprotoData(did)
  const response = await fetch(`${pds}/xrpc/com.atproto.sync.getRepo?did=${did}`)
  const { root, blocks } = await readCarWithRoot(await response.bytes())
  const { creates } = await verifyRepo(blocks, root, did, signingKey)
  const records = creates.map(({ collection, rkey, cid }) => [`${collection}/${rkey}`, blocks.get(cid)])
  const body = await promisify(zstdCompress)(plainStarLite({ commit: blocks.get(root), records }), { params })
  return reply.type('application/x.microcosm.star-lite').header('content-encoding', 'zstd').send(body)
})

await app.listen({ port: Number(port), host: '127.0.0.1' })

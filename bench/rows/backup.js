// The peak resident size of `backup` and `verify` on one very large blob, against a small one.
import { createHash, randomBytes } from 'node:crypto'
import { statSync } from 'node:fs'
import { Readable } from 'node:stream'
import { CID } from 'multiformats'
import { create as createDigest } from 'multiformats/hashes/digest'
import { serve } from '../../test/support/http.js'
import { startLog } from '../../test/support/plc.js'
import { makeRepo } from '../../test/support/repo.js'
import { documentOf, sendJson } from '../../test/support/stand-in.js'
import { run, temporaryFolder } from '../../test/support/system.js'
import { figure } from '../support/report.js'

const CHUNK = randomBytes(1e6)
/** Has the command say its own peak as it ends, so that a short run is measured as surely as a long one. */
const PROBE =
  'data:text/javascript,import fs from "node:fs"; process.on("exit", () => fs.writeSync(2, fs.readFileSync("/proc/self/status")))'

async function peakOf(bin, args) {
  const { code, stderr } = await run(process.execPath, ['--import', PROBE, bin, ...args])
  if (code !== 0) throw new Error(stderr.slice(0, 2000))
  return /VmHWM:\s*(\d+)/.exec(stderr)[1] / 1024
}

/** Backs up an account that has one blob, and verifies it. */
async function peaksWith(stage, megabytes) {
  const chunks = Array(megabytes).fill(CHUNK)
  const digest = chunks.reduce((hash, chunk) => hash.update(chunk), createHash('sha256')).digest()
  const ref = CID.createV1(0x55, createDigest(0x12, digest))
  const video = { $type: 'blob', ref, mimeType: 'video/mp4', size: megabytes * CHUNK.length }
  const { did, entries } = await startLog(megabytes)
  const repo = await makeRepo({ did, seed: megabytes, records: [['a.b.c/video', { video }]] })
  stage.upstream.host(repo, { getBlob: (response) => Readable.from(chunks).pipe(response) })
  const directory = await stage.start(
    serve(({ url }, response) =>
      sendJson(response, 200, url.endsWith('/audit') ? entries : documentOf(repo, stage.upstream.url)),
    ),
  )
  const { path } = await stage.start(temporaryFolder())
  const { bin } = stage.build
  const backup = await peakOf(bin, [
    'backup',
    path,
    did,
    '--plc-url',
    directory.url,
    '--allow-private-upstreams',
  ])
  if (statSync(`${path}/blobs/${did.replaceAll(':', '-')}/${ref}`).size !== video.size)
    throw new Error('the blob is not whole')
  return { backup, verify: await peakOf(bin, ['verify', path, '--offline']) }
}

export async function backup({ report, scale, stage }) {
  if (process.platform !== 'linux') return report.unmeasured('Peak RSS of `backup`', 'it needs Linux')
  const megabytes = Math.ceil(scale.hugeRecords / 2000)
  const [small, large] = [await peaksWith(stage, 1), await peaksWith(stage, megabytes)]
  for (const command of ['backup', 'verify']) {
    report.row(`Peak RSS of \`${command}\`, a blob of ${megabytes} MB`, {
      ours: `${figure(large[command])} MiB`,
      peer: `one of 1 MB: ${figure(small[command])} MiB`,
      value: large[command] / small[command],
      most: 1.5,
    })
  }
}

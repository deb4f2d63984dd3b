// Segmented archives with segments of any size, and a reader of their index that follows docs/formats.md alone.
import assert from 'node:assert/strict'
import { hash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { decode, encode } from '@ipld/dag-cbor'
import { packAll } from '../../src/runtime/compression/packer.ts'
import { layoutOf } from '../../src/runtime/compression/segment-encoder.ts'
import { NODE } from '../../src/runtime/files/api.ts'
import { openIndexed } from '../../src/runtime/files/segmented-file.ts'
import { workspaceFor } from '../../src/format/api.ts'
import { Input } from '../../src/format/bytes/input.ts'
import { asWhole, openPatched } from '../../src/format/changes/patch.ts'
import { baseOf } from '../../src/format/changes/read.ts'
import { openArchive } from '../../src/format/recognise/open.ts'
import { writeSegments } from '../../src/format/segments/writer.ts'

/** Opens the file by its index for `use`, which is also given a list that fills with the places that it decodes. */
export async function withIndexed(path, use, options = {}) {
  const workspace = workspaceFor(NODE, options)
  try {
    const repo = path && (await openIndexed(path, workspace))
    const opened = []
    if (repo) {
      const decodeSegment = repo.file.decode.bind(repo.file)
      repo.file.decode = (segment) => {
        opened.push(repo.segments.indexOf(segment))
        return decodeSegment(segment)
      }
    }
    return await use(repo, opened, workspace)
  } finally {
    workspace.close()
  }
}

/** The `.star-lite.zst` of an archive, or of a diff over the file at `base`, and how many segments that opened and copied. */
export function segmented(source, { size, level = 6, base, tally }) {
  return withIndexed(base, async (indexed, opened, workspace) => {
    const input = new Input(source)
    const archive = base
      ? await openPatched(
          input,
          workspace,
          baseOf(readFileSync(base), workspace, NODE.decompress, { indexed, isVerified: true }),
        )
      : asWhole(await openArchive(input, workspace))
    let copied = 0
    async function* parts() {
      for await (const part of writeSegments(archive, layoutOf(level, size), tally)) {
        copied += part.kind === 'copy'
        yield part
      }
    }
    const chunks = []
    await packAll(parts(), { coding: 'zstd', zstdLevel: level }, async (bytes) => void chunks.push(bytes))
    return { bytes: Buffer.concat(chunks), opened: opened.length, copied }
  })
}

/** A file's one frame, and its index if it has one, with each segment's `offset`. */
export function splitFile(file) {
  if (file.toString('latin1', file.length - 4) !== 'SLX1') return { frame: file }
  const size = file.readUInt32LE(file.length - 8)
  const start = file.length - 8 - size
  assert.deepEqual([file.readUInt32LE(start), file.readUInt32LE(start + 4)], [0x184d2a5b, size])
  const body = file.subarray(start + 8, -40)
  assert.equal(hash('sha256', body), file.toString('hex', file.length - 40, file.length - 8))
  const index = decode(body)
  const offsets = [9 + (file.readUIntLE(6, 3) >> 3)]
  for (const { length } of index.segments) offsets.push(offsets.at(-1) + length)
  return { frame: file.subarray(0, start), body, index, offsets }
}

/** An index frame with a right checksum around any body. */
export function indexFrameOf(index) {
  const body = index instanceof Uint8Array ? index : encode(index)
  const header = Buffer.alloc(8)
  header.writeUInt32LE(0x184d2a5b)
  header.writeUInt32LE(body.length + 40, 4)
  return Buffer.concat([
    header,
    body,
    hash('sha256', body, 'buffer'),
    header.subarray(4),
    Buffer.from('SLX1'),
  ])
}

import { request } from '../browser/request.ts'
import { type ByteSource, chunksOf } from '../../format/bytes/input.ts'
import { FORMATS } from '../../format/codecs/formats.ts'
import { convertRepo } from '../../format/index.ts'
import type { FormatName } from '../../format/repo/archive.ts'
import { checkArchive, withStaleness } from './check.ts'
import { failureOf, unreadableFile } from './failure.ts'
import { repoUrl, type Trust } from './gateway.ts'
import { type Opened, openInAccount, openInFile } from './open.ts'
import type { Search } from './record-search.ts'
import { RecordShelf } from './record-shelf.ts'

// All hashing, decoding and searching happens here, so that the page stays responsive.

let shelf = new RecordShelf([])
/** What the shelf was made from. A worker serves one collection. */
let held: Opened | undefined

async function* watched(source: ByteSource, total: number): AsyncGenerator<Uint8Array, void> {
  let done = 0
  for await (const chunk of chunksOf(source)) {
    postMessage({ share: (done += chunk.length) / total })
    yield chunk
  }
}

/** A browser calls a file that it cannot read a "network error". */
async function* fromDisk(file: File): AsyncGenerator<Uint8Array, void> {
  try {
    yield* watched(file, file.size)
  } catch {
    throw unreadableFile()
  }
}

const calls = {
  checkFile: (file: File, trust: Trust, collections: string[]) =>
    checkArchive(fromDisk(file), trust, collections),
  async checkAccount(did: string, size: number, trust: Trust) {
    const response = await request(repoUrl(trust.gateway, did, '.star-lite'))
    const { outcome, result } = await checkArchive(watched(response, size), trust, [], did)
    return { outcome: withStaleness(outcome, response.headers), result }
  },
  async open(source: string | File, path: string[], trust: Trust, newest?: number) {
    held = await (typeof source === 'string'
      ? openInAccount(source, path, trust, newest, held)
      : openInFile(fromDisk(source), path, trust))
    const { records, ...opened } = held
    shelf = new RecordShelf(records, trust.kind === 'backup' && typeof source === 'string')
    return opened
  },
  async convert(file: File, to: FormatName, collections: string[]) {
    const parts: Blob[] = []
    for await (const chunk of chunksOf(convertRepo(fromDisk(file), { to, collections })))
      parts.push(new Blob([chunk as BlobPart]))
    return new Blob(parts, { type: FORMATS[to].mediaType })
  },
  search: (search: Search) => shelf.search(search),
  rows: (start: number, end: number) => shelf.rows(start, end),
  reading: (rkey: string) => shelf.reading(rkey),
  line: (rkey: string) => shelf.line(rkey),
  exported: () => shelf.exported(),
}

export type Calls = typeof calls

onmessage = async ({ data }: MessageEvent<{ id: number; name: keyof Calls; args: unknown[] }>) => {
  try {
    postMessage({
      id: data.id,
      value: await (calls[data.name] as (...args: unknown[]) => unknown)(...data.args),
    })
  } catch (error) {
    const { kind, message } = failureOf(error)
    postMessage({ id: data.id, error: { kind, message } })
  }
}

import { Readable } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { parse as parseRange } from 'range-parser'
import { systemClock } from '../src/runtime/clock.ts'
import type { Coding } from '../src/runtime/compression/compress.ts'
import { WHOLE_SIZE } from '../src/runtime/compression/packer.ts'
import { GatewayError } from '../src/runtime/errors.ts'
import { fileStem, FORMATS } from '../src/format/codecs/formats.ts'
import type { CheckedCar } from '../src/gateway/checked-car.ts'
import type { RepoRequest } from '../src/gateway/repos.ts'
import type { CacheResult, Snapshot } from '../src/gateway/snapshot.ts'
import type { RepoSource } from '../src/gateway/source.ts'
import type { Body, ByteRange } from '../src/store/cache/body.ts'
import { STRETCH_SIZE } from '../src/store/cache/trailer.ts'
import type { View } from '../src/runtime/workers/task.ts'
import { logFieldsOf } from './log-fields.ts'
import { chooseCoding } from './negotiate.ts'
import { askToRehash } from './rehash.ts'

const CACHE_STATUS: Record<CacheResult | 'bypass', string> = {
  hit: 'star-lite; hit',
  revalidated: 'star-lite; hit; detail=revalidated',
  stale: 'star-lite; hit; detail=stale',
  miss: 'star-lite; fwd=miss',
  patched: 'star-lite; fwd=miss; detail=patched',
  bypass: 'star-lite; fwd=bypass',
}

export const JSON_TYPE = 'application/json; charset=utf-8'
export const LINES_TYPE = 'application/jsonl; charset=utf-8'

/** The bit that range-parser sets for bad syntax, which HTTP says to ignore. */
const MALFORMED_RANGE = 1
const VARY = 'Accept, Accept-Encoding'
/** A client that takes nothing for this long is gone, and is only holding a file open. */
const CLIENT_IDLE_TIMEOUT = 5 * 60_000

export interface RepoFile extends Omit<RepoRequest, 'finished' | 'requester'> {
  mediaType: string
  /** The end of the file name, from the dot. An answer that is no file has none. */
  suffix?: string
  /** The compression is the file's own, and so is no content coding. */
  compressedFile?: boolean
}

/** What sets a view's file name apart from the whole repo's. */
function partOf(view: View): string[] {
  if (view.kind === 'archive' || view.kind === 'json') {
    const bounds = Object.entries(view.range ?? {}).filter(([, value]) => value)
    return [
      ...view.collections,
      ...bounds.map(([name, value]) => (value === true ? name : `${name}-${value}`)),
    ]
  }
  if (view.kind !== 'stargate') return []
  const whole = view.path.length === 0 && !view.noLeaves
  return whole ? [] : [view.noLeaves ? 'noleaves' : 'ipfs', ...view.path]
}

function describeContent(
  reply: FastifyReply,
  mediaType: string,
  coding: Coding,
  fileName: string | undefined,
): void {
  reply.type(mediaType)
  if (fileName) reply.header('content-disposition', `attachment; filename="${fileName}"`)
  if (coding !== 'identity') reply.header('content-encoding', coding)
}

export function describeSnapshot(
  { config, metrics }: RepoSource,
  reply: FastifyReply,
  snapshot: Snapshot,
  etag?: string,
): void {
  const { version, result, source, checkedAt } = snapshot
  const age = Math.max(systemClock.wall() - checkedAt, 0)
  const freshFor = Math.max(Math.floor((config.maxStaleness - age) / 1000), 0)
  reply.headers({
    ...(etag && { etag }),
    vary: VARY,
    'cache-status':
      CACHE_STATUS[result] + (result === 'hit' && source === 'journal' ? '; detail=patched' : ''),
    'cache-control': `public, max-age=${freshFor}`,
  })
  // A fresh answer has its age taken off `max-age` already, and a cache would count it twice.
  if (result === 'stale') reply.header('age', Math.floor(age / 1000))
  if (version.rev !== undefined) reply.header('atproto-repo-rev', version.rev)
  logFieldsOf(reply.request).cache = result
  metrics.cache.inc({ result })
  metrics.answers.inc({ source })
}

export function isNotModified({ headers }: FastifyRequest, etag: string, draftEtag = etag): boolean {
  const tags = headers['if-none-match']?.split(',').map((tag) => tag.trim().replace(/^W\//, ''))
  return tags !== undefined && [etag, draftEtag, '*'].some((tag) => tags.includes(tag))
}

/** A client that has the body, or part of it, under its draft's ETag has to be answered under that. */
function etagFor({ headers }: FastifyRequest, { etag, draftEtag = etag }: Body): string {
  const known = [headers['if-range'], headers['if-none-match']].join()
  return known.includes(draftEtag) ? draftEtag : etag
}

/** The one range to send, or undefined for the whole body. */
function rangeOf(
  { method, headers }: FastifyRequest,
  reply: FastifyReply,
  { etag, draftEtag, length }: Body,
): ByteRange | undefined {
  if (method !== 'GET' || length === undefined || !headers.range?.startsWith('bytes=')) return undefined
  const resumed = headers['if-range'] ?? etag
  if (resumed !== etag && resumed !== draftEtag) return undefined
  const { code, ranges } = parseRange(length, headers.range)
  if (code & MALFORMED_RANGE) return undefined
  if (ranges.length === 0) {
    reply.header('content-range', `bytes */${length}`)
    throw new GatewayError(
      'RangeNotSatisfiable',
      `the range lies outside the body, which has ${length} bytes`,
    )
  }
  return ranges.length === 1 ? ranges[0] : undefined
}

/** HTTP/1.0 has no chunks, so on such a hop a cut stream would look like a whole one. */
function crossesHttp10({ raw, headers }: FastifyRequest): boolean {
  return raw.httpVersion === '1.0' || /(^|[\s,/])1\.0\s/.test(headers.via ?? '')
}

/** If a stream fails after its first byte, Fastify destroys the connection, which leaves the body unterminated. */
export function sendContent(reply: FastifyReply, content: Uint8Array | Readable | undefined): void {
  if (!(content instanceof Readable)) {
    reply.raw.setTimeout(CLIENT_IDLE_TIMEOUT, () => reply.raw.destroy())
    return void reply.send(content)
  }
  if (reply.raw.destroyed || reply.request.method === 'HEAD') return void reply.send(void content.destroy())
  content.once('error', (error) => (logFieldsOf(reply.request).error = error))
  // Silence with nothing waiting to be sent is the upstream's, and has a time-out of its own.
  reply.raw.setTimeout(CLIENT_IDLE_TIMEOUT, () => reply.raw.writableLength > 0 && reply.raw.destroy())
  void reply.send(content)
}

/** A body that is sent from memory stays there until its client has taken it. Past an allowance it is read as it is sent. */
function read(
  { responseMemory }: RepoSource,
  { raw }: FastifyReply,
  body: Body,
  range?: ByteRange,
): Promise<Uint8Array | Readable> {
  const size = Math.min(body.length ?? 0, WHOLE_SIZE)
  const fits = size <= Math.max(responseMemory.free, STRETCH_SIZE)
  if (fits && !raw.destroyed) {
    responseMemory.free -= size
    raw.once('close', () => (responseMemory.free += size))
  }
  return body.read(range, !fits)
}

/** Sets the status and the length, by the request's conditions and its range. Resolves to what is to be sent, if anything. */
export async function contentFor(
  source: RepoSource,
  reply: FastifyReply,
  body: Body,
): Promise<Uint8Array | Readable | undefined> {
  const { request } = reply
  if (isNotModified(request, body.etag, body.draftEtag)) return void reply.code(304)
  const range = rangeOf(request, reply, body)
  const content = request.method === 'HEAD' ? undefined : await read(source, reply, body, range)
  reply.header('accept-ranges', 'bytes')
  if (range) reply.code(206).header('content-range', `bytes ${range.start}-${range.end}/${body.length}`)
  if (body.length !== undefined)
    reply.header('content-length', range ? range.end - range.start + 1 : body.length)
  return content
}

export async function sendRepo(
  source: RepoSource,
  reply: FastifyReply,
  download: RepoFile,
): Promise<FastifyReply> {
  const { request } = reply
  const { did, variant, mediaType, suffix, compressedFile } = download
  const { view, coding } = variant
  if (askToRehash(reply, did)) return reply
  Object.assign(logFieldsOf(request), {
    did,
    coding,
    format: view.kind === 'archive' ? view.format : view.kind,
  })
  const finished = request.headers.range !== undefined || request.method === 'HEAD' || crossesHttp10(request)
  const wanted = { ...download, finished, requester: reply.raw }
  const content = await source.repos.open(wanted, async (snapshot, body) => {
    const bytes = await contentFor(source, reply, body)
    describeSnapshot(source, reply, snapshot, etagFor(request, body))
    if (reply.statusCode === 304) return undefined
    const fileName = suffix && fileStem(snapshot.version, partOf(view)) + suffix
    describeContent(reply, mediaType, compressedFile ? 'identity' : coding, fileName)
    return bytes
  })
  sendContent(reply, content)
  return reply
}

/** Sends a CAR that was forwarded from the PDS. `part` says what it holds, for its file name. */
export async function sendForwarded(
  reply: FastifyReply,
  did: string,
  part: string[],
  fetch: (coding: Coding) => Promise<CheckedCar>,
): Promise<FastifyReply> {
  const coding = chooseCoding(reply.request.headers['accept-encoding'])
  Object.assign(logFieldsOf(reply.request), { did, coding, format: 'car' })
  const { content, length, rev, fromJournal } = await fetch(coding)
  describeContent(reply, FORMATS.car.mediaType, coding, `${fileStem({ did, rev }, part)}.car`)
  reply.headers({
    vary: VARY,
    'cache-status': fromJournal ? CACHE_STATUS.hit : CACHE_STATUS.bypass,
    'cache-control': 'no-store',
    'content-length': length,
  })
  if (rev !== undefined) reply.header('atproto-repo-rev', rev)
  sendContent(reply, content)
  return reply
}

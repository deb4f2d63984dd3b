import type { FastifyReply } from 'fastify'
import { parseAccount } from '../../src/format/account/parse.ts'
import { encodeText, quote } from '../../src/format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS, parseFileName } from '../../src/format/codecs/formats.ts'
import { ArgumentError } from '../../src/format/errors.ts'
import { type Range, rangeIn } from '../../src/format/repo/range.ts'
import { normalizeCollections } from '../../src/format/repo/selection.ts'
import type { RepoSource } from '../../src/gateway/source.ts'
import { etagOf } from '../../src/store/cache/body.ts'
import { binaryResponse, COLLECTIONS, endpoint, object, text } from '../endpoint.ts'
import { logFieldsOf } from '../log-fields.ts'
import { chooseCoding } from '../negotiate.ts'
import { askToRehash } from '../rehash.ts'
import { describeSnapshot, isNotModified, JSON_TYPE, LINES_TYPE, sendRepo } from '../send.ts'

const ENDINGS = `${FORMAT_NAMES.map((name) => `.${FORMATS[name].extension}`).join(', ')} (each also with .zst), .jsonl or .json`

async function sendDescription(
  source: RepoSource,
  reply: FastifyReply,
  did: string,
  withSizes: boolean,
): Promise<FastifyReply> {
  if (askToRehash(reply, did)) return reply
  Object.assign(logFieldsOf(reply.request), { did, format: 'json' })
  const { snapshot, description } = await source.repos.describe(did, withSizes, reply.raw)
  // A later confirmation of the same version is no change, so the tag leaves it out, and is weak.
  const etag = etagOf(JSON.stringify({ ...description, confirmedAt: undefined }))
  describeSnapshot(source, reply, snapshot, `W/${etag}`)
  if (isNotModified(reply.request, etag)) return reply.code(304).send()
  return reply.type(JSON_TYPE).send(encodeText(JSON.stringify(description)))
}

/** Parameters that other interfaces have under these names. Passed over, they would give records that were not asked for. */
const MISNAMED = { cursor: 'after=COLLECTION/RKEY', collections: 'collection' }

function refuseMisnamed(query: object): void {
  for (const [name, meant] of Object.entries(MISNAMED))
    if (name in query) throw new ArgumentError(`${name} is not a parameter of .jsonl: give ${meant}`)
}

export const files = endpoint<{ collection?: string[]; sizes?: string } & Range, { '*': string }, RepoSource>(
  {
    // A wildcard, because an at:// URI has slashes in it.
    url: '/repos/*',
    schema: {
      summary:
        'A verified repo as a file, with .jsonl its records as lines of JSON, or with .json a description of it',
      params: object({ '*': text(`A DID or a handle, then ${ENDINGS}`) }),
      querystring: object({
        collection: COLLECTIONS,
        limit: { type: 'integer', minimum: 1, description: 'At most so many records' },
        after: text('Only the records that come after this key, which is COLLECTION/RKEY'),
        reverse: { type: 'boolean', description: 'Descending keys, so that the newest come first' },
        sizes: text('With .json, false leaves out the sizes, which take a pass over the repo'),
      }),
      response: binaryResponse('The file', [
        ...FORMAT_NAMES.map((name) => FORMATS[name].mediaType),
        'application/zstd',
        'application/jsonl',
        'application/json',
      ]),
    },
    async handler(source, { params, query, headers }, reply) {
      const name = params['*'].trim()
      const json = /\.jsonl?$/.exec(name)?.[0]
      const { stem, format, compression } = json ? { stem: name.slice(0, -json.length) } : parseFileName(name)
      if (!json && (!format || compression === 'gzip'))
        throw new ArgumentError(`${quote(name, 100)} must end in ${ENDINGS}`)
      if (json === '.jsonl') refuseMisnamed(query)
      const account = parseAccount(stem)
      const part = { collections: normalizeCollections(query.collection ?? []), range: rangeIn(query) }
      const did = await source.names.didOf(account)
      if (json === '.json') return sendDescription(source, reply, did, !/^(false|0)$/.test(query.sizes ?? ''))
      const coding = compression ?? chooseCoding(headers['accept-encoding'])
      if (!format) {
        const view = { kind: 'json', shape: 'lines', ...part } as const
        return sendRepo(source, reply, {
          did,
          variant: { view, coding },
          mediaType: LINES_TYPE,
          suffix: '.jsonl',
        })
      }
      const { mediaType, extension } = FORMATS[format]
      return sendRepo(source, reply, {
        did,
        variant: { view: { kind: 'archive', format, ...part }, coding },
        mediaType: compression ? 'application/zstd' : mediaType,
        suffix: `.${extension}${compression ? '.zst' : ''}`,
        compressedFile: compression !== undefined,
      })
    },
  },
)

import type { FastifyReply } from 'fastify'
import { parseAccount } from '../../src/format/account/parse.ts'
import { encodeText, quote } from '../../src/format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS, parseFileName } from '../../src/format/codecs/formats.ts'
import { ArgumentError } from '../../src/format/errors.ts'
import { normalizeCollections } from '../../src/format/repo/selection.ts'
import type { Gateway } from '../../src/gateway/gateway.ts'
import { etagOf } from '../../src/store/cache/body.ts'
import { binaryResponse, COLLECTIONS, endpoint, object, text } from '../endpoint.ts'
import { logFieldsOf } from '../log-fields.ts'
import { chooseCoding } from '../negotiate.ts'
import { askToRehash } from '../rehash.ts'
import { describeSnapshot, isNotModified, sendRepo } from '../send.ts'

const ENDINGS = `${FORMAT_NAMES.map((name) => `.${FORMATS[name].extension}`).join(', ')} (each also with .zst) or .json`

async function sendDescription(
  gateway: Gateway,
  reply: FastifyReply,
  did: string,
  withSizes: boolean,
): Promise<FastifyReply> {
  if (askToRehash(reply, did)) return reply
  Object.assign(logFieldsOf(reply.request), { did, format: 'json' })
  const { snapshot, description } = await gateway.repos.describe(did, withSizes, reply.raw)
  const body = encodeText(JSON.stringify(description))
  const etag = etagOf(body)
  describeSnapshot(gateway, reply, snapshot, etag)
  if (isNotModified(reply.request, etag)) return reply.code(304).send()
  return reply.type('application/json; charset=utf-8').send(body)
}

export const files = endpoint<{ collection?: string[]; sizes?: string }, { '*': string }>({
  // A wildcard, because an at:// URI has slashes in it.
  url: '/repos/*',
  schema: {
    summary: 'A verified repo as a file, or with .json a description of it',
    params: object({ '*': text(`A DID or a handle, then ${ENDINGS}`) }),
    querystring: object({
      collection: COLLECTIONS,
      sizes: text('With .json, false leaves out the sizes, which take a pass over the repo'),
    }),
    response: binaryResponse('The file', [
      ...FORMAT_NAMES.map((name) => FORMATS[name].mediaType),
      'application/zstd',
      'application/json',
    ]),
  },
  async handler(gateway, { params, query, headers }, reply) {
    const name = params['*'].trim()
    const { stem, format, compression } = name.endsWith('.json')
      ? { stem: name.slice(0, -5) }
      : parseFileName(name)
    if (!name.endsWith('.json') && (!format || compression === 'gzip')) {
      throw new ArgumentError(`${quote(name, 100)} must end in ${ENDINGS}`)
    }
    const account = parseAccount(stem)
    const collections = normalizeCollections(query.collection ?? [])
    const did = await gateway.identities.didOf(account)
    if (!format) return sendDescription(gateway, reply, did, !/^(false|0)$/.test(query.sizes ?? ''))
    const { mediaType, extension } = FORMATS[format]
    return sendRepo(gateway, reply, {
      did,
      variant: {
        view: { kind: 'archive', format, collections },
        coding: compression ?? chooseCoding(headers['accept-encoding']),
      },
      mediaType: compression ? 'application/zstd' : mediaType,
      suffix: `.${extension}${compression ? '.zst' : ''}`,
      compressedFile: compression !== undefined,
    })
  },
})

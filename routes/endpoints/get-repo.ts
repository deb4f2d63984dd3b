import { parseDid } from '../../src/format/account/parse.ts'
import { parseCid } from '../../src/format/bytes/cid.ts'
import { quote } from '../../src/format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS, isFormatName } from '../../src/format/codecs/formats.ts'
import { ArgumentError } from '../../src/format/errors.ts'
import { isRev } from '../../src/format/repo/rev.ts'
import { normalizeCollections } from '../../src/format/repo/selection.ts'
import type { RepoSource } from '../../src/gateway/source.ts'
import { binaryResponse, COLLECTIONS, DID, endpoint, object, text } from '../endpoint.ts'
import { chooseCoding, chooseFormat } from '../negotiate.ts'
import { askToRehash } from '../rehash.ts'
import { sendForwarded, sendRepo } from '../send.ts'

/** A commit's CID is longer than its digest. A short rev might read as a CID by chance. */
const DIGEST_SIZE = 32

export const getRepo = endpoint<
  { did: string; accept?: string; since?: string; collection?: string[] },
  unknown,
  RepoSource
>({
  url: '/xrpc/com.atproto.sync.getRepo',
  schema: {
    summary: 'A verified repo, in the format and coding that the request negotiates',
    querystring: object(
      {
        did: DID,
        accept: text(`Overrides the Accept header: ${FORMAT_NAMES.join(', ')}`),
        since: text('A rev. With CAR and no collection, the answer is the diff from it. Otherwise ignored'),
        collection: COLLECTIONS,
      },
      ['did'],
    ),
    response: binaryResponse(
      'The repo',
      FORMAT_NAMES.map((name) => FORMATS[name].mediaType),
    ),
  },
  async handler(source, { query, headers }, reply) {
    const did = parseDid(query.did)
    const format = query.accept ?? chooseFormat(headers.accept, source.config.defaultFormat)
    if (!isFormatName(format)) {
      throw new ArgumentError(`accept must be one of ${FORMAT_NAMES.join(', ')}, not ${quote(format, 100)}`)
    }
    const collections = normalizeCollections(query.collection ?? [])
    const { since } = query
    if (since && since.length > DIGEST_SIZE && parseCid(since))
      throw new ArgumentError(`since must be a rev, such as 3l7xbq2vyls2k, and ${quote(since, 100)} is a CID`)
    if (since && format === 'car' && collections.length === 0) {
      if (!isRev(since)) throw new ArgumentError(`since must be a rev, not ${quote(since, 100)}`)
      // In a fleet, only the replica that caches the repo has its journal.
      if (source.config.follow && askToRehash(reply, did)) return reply
      const { diffSince } = source
      if (diffSince)
        return sendForwarded(reply, did, ['since', since], (coding) =>
          diffSince(did, since, coding, reply.raw),
        )
    }
    const { mediaType, extension } = FORMATS[format]
    return sendRepo(source, reply, {
      did,
      variant: {
        view: { kind: 'archive', format, collections },
        coding: chooseCoding(headers['accept-encoding']),
      },
      mediaType,
      suffix: `.${extension}`,
    })
  },
})

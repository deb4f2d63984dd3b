import { parseDid } from '../../src/format/account/parse.ts'
import { FORMATS } from '../../src/format/codecs/formats.ts'
import { STARGATE_MEDIA_TYPE } from '../../src/format/codecs/stargate/message.ts'
import { binaryResponse, endpoint, object, type Route, text } from '../endpoint.ts'
import { chooseCoding, chooseType } from '../negotiate.ts'
import { cidParam, repoPath } from '../params.ts'
import { sendRepo } from '../send.ts'

interface Query {
  did?: string
  noleaves?: string
}

interface Params {
  commit: string
  collection?: string
  rkey?: string
}

const MEDIA_TYPES = [STARGATE_MEDIA_TYPE, FORMATS.car.mediaType]
const SEGMENTS = Object.entries({
  commit: text("The CID of an account's current commit"),
  collection: text('An NSID'),
  rkey: text('A record key'),
})

export const ipfs = endpoint<Query, Params>(
  ...[1, 2, 3].map((depth): Route<Query, Params> => {
    const segments = SEGMENTS.slice(0, depth)
    return {
      url: `/ipfs/${segments.map(([name]) => `:${name}`).join('/')}`,
      schema: {
        summary: `StarGate: ${['a repo', 'a collection with its proof', 'a record with its proof'][depth - 1]}`,
        params: object(Object.fromEntries(segments)),
        querystring: object({
          did: text("The commit's account, so that the gateway can fetch it"),
          noleaves: text('If present, records are listed as NotSent'),
        }),
        response: binaryResponse('The blocks, with or without StarGate messages', MEDIA_TYPES),
      },
      async handler(gateway, { params, query, headers }, reply) {
        const commit = cidParam(params.commit)
        // A trailing slash gives an empty segment.
        const path = repoPath(params.collection || (params.rkey ? '' : undefined), params.rkey || undefined)
        const mediaType = chooseType(headers.accept, MEDIA_TYPES, STARGATE_MEDIA_TYPE)
        const coding = chooseCoding(headers['accept-encoding'])
        const noLeaves = query.noleaves !== undefined && !/^(false|0)$/.test(query.noleaves)
        return sendRepo(gateway, reply, {
          did: query.did === undefined ? await gateway.repos.ownerOf(commit) : parseDid(query.did),
          commit,
          variant: {
            view: { kind: 'stargate', path, noLeaves, withMessages: mediaType === STARGATE_MEDIA_TYPE },
            coding,
          },
          mediaType,
          suffix: '.car',
        })
      },
    }
  }),
)

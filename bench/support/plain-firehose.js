// node plain-firehose.js RELAY KEYS: @atproto/sync verifies each commit, and prints a line for each operation.
import { readFileSync } from 'node:fs'
import { Firehose } from '@atproto/sync'

const [relay, list] = process.argv.slice(2)
const keys = new Map(JSON.parse(readFileSync(list, 'utf8')))

await new Firehose({
  service: relay.replace('http', 'ws'),
  idResolver: { did: { resolveAtprotoKey: async (did) => keys.get(did) } },
  handleEvent: ({ event, did, rev, uri, cid, record }) =>
    console.log(
      JSON.stringify({ action: event, did, rev, uri: String(uri), cid: cid && String(cid), value: record }),
    ),
  onError(error) {
    console.error(error)
    process.exit(1)
  },
}).start()

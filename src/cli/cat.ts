import { recordsIn, type RepoRecord } from '../format/api.ts'
import { ArgumentError, messageOf } from '../format/errors.ts'
import { recordToJson } from '../format/json.ts'
import { Selection } from '../format/selection.ts'
import { provenEntries } from '../format/star-lite/writer.ts'
import { printable, quote } from '../format/text.ts'
import { COLLECTION_FLAG, type Command, LIMIT_SETTINGS } from './command.ts'
import { print, readingFile } from './io.ts'
import { Progress } from './progress.ts'

function lineOf({ key, cid, bytes }: RepoRecord, did: string | undefined): string {
  const head = { key, uri: did && `at://${did}/${key}`, cid }
  let line: string
  try {
    line = JSON.stringify({ ...head, value: recordToJson(bytes) })
  } catch (error) {
    const $bytes = Buffer.from(bytes).toString('base64').replace(/=+$/, '')
    line = JSON.stringify({ ...head, error: messageOf(error), raw: { $bytes } })
  }
  // JSON leaves some controls as they are. Escaped, they are the same JSON and safe on a terminal.
  return `${printable(line)}\n`
}

export const cat: Command = {
  usage: 'cat FILE [COLLECTION[/RKEY]]',
  summary:
    "Print records as JSON lines of key, uri, cid and value, in atproto's JSON form.\n" +
    'A record that is not DAG-CBOR gets error and raw in place of value. The signature is not checked.',
  operands: [1, 2],
  flags: { collection: COLLECTION_FLAG },
  settings: LIMIT_SETTINGS,
  examples: ['cat repo.star-lite.zst app.bsky.feed.post', 'cat repo.car app.bsky.actor.profile/self'],
  async run({ operands: [file, key = ''], config, has, values }) {
    if (key && has('collection'))
      throw new ArgumentError('name a collection as an argument or with --collection, not both')
    const [collection] = key.split('/', 1)
    const rkey = key.slice(collection.length + 1)
    const selection = key
      ? Selection.ofPath(rkey ? [collection, rkey] : [collection])
      : Selection.ofCollections(values('collection'))
    let found = false
    await readingFile(file, config, new Progress(!process.stdout.isTTY), async ({ archive }) => {
      for await (const batch of provenEntries(archive, selection, () => selection.all)) {
        found = true
        await print(Array.from(recordsIn(batch), (record) => lineOf(record, archive.commit?.did)).join(''))
      }
    })
    if (rkey && !found) throw new Error(`the archive has no record ${quote(key)}`)
    return 0
  },
}

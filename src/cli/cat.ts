import { isDid, parseAccount } from '../format/account/parse.ts'
import { quote } from '../format/bytes/text.ts'
import { provenEntries } from '../format/codecs/star-lite/writer.ts'
import { ArgumentError } from '../format/errors.ts'
import { requireAccount } from '../format/repo/commit.ts'
import { recordLine, recordsIn } from '../format/repo/record.ts'
import { Selection } from '../format/repo/selection.ts'
import { readingSelection, sliceAdvice, warn } from './advice.ts'
import { COLLECTION_FLAG, type Command, LIMIT_SETTINGS } from './command.ts'
import { type OpenFile, print, readingFile } from './io.ts'
import { Progress } from './progress.ts'

export const cat: Command = {
  usage: 'cat FILE [COLLECTION[/RKEY] | AT_URI]',
  summary:
    "Print records as JSON lines of key, uri, cid and value, in atproto's JSON form.\n" +
    'A record that JSON cannot show faithfully gets error and raw in place of value. The signature is not checked.',
  operands: [1, 2],
  flags: { collection: COLLECTION_FLAG },
  settings: LIMIT_SETTINGS,
  examples: ['cat repo.star-lite.zst app.bsky.feed.post', 'cat repo.car app.bsky.actor.profile/self'],
  async run({ operands: [file, wanted = ''], config, has, values }) {
    const uri = /^at:\/\/[^/]*\/?([^?#]*)/i.exec(wanted.trim())
    const account = uri && parseAccount(wanted)
    const key = uri ? uri[1] : wanted
    if (key && has('collection'))
      throw new ArgumentError('name a collection as an argument or with --collection, not both')
    const [collection] = key.split('/', 1)
    const rkey = key.slice(collection.length + 1)
    const selection = key
      ? Selection.ofPath(rkey ? [collection, rkey] : [collection])
      : Selection.ofCollections(values('collection'))
    let found = false
    let gaps = false
    const progress = new Progress(!process.stdout.isTTY)
    const read = async ({ archive }: OpenFile): Promise<void> => {
      if (account && isDid(account) && archive.commit) requireAccount(archive.commit, account)
      // STAR-L0 declares what it leaves out, so such a gap is no damage.
      const acceptGap = (): boolean => (gaps = selection.all && archive.format === 'star-l0')
      for await (const batch of provenEntries(archive, selection, acceptGap)) {
        found = true
        await print(Array.from(recordsIn(batch, archive.commit?.did), recordLine).join(''))
      }
    }
    await (rkey
      ? readingFile(file, config, progress, read)
      : readingSelection(file, config, selection, progress, read))
    if (rkey && !found) throw new Error(`the archive has no record ${quote(key)}`)
    if (account && !isDid(account)) warn(`nothing has checked that the archive is that of ${account}`)
    if (gaps)
      warn(
        `the archive is a slice, so these are not all of the repo's records. ${await sliceAdvice(file, config)}`,
      )
    return 0
  },
}

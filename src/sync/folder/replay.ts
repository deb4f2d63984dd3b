// Lists every held record as created, with no network. It leaves the outbox alone, as that may be another consumer's.
import { headingOf } from '../../runtime/files/saved-repo.ts'
import { hasGone } from '../../format/account/status.ts'
import { entriesOf } from '../../store/folder/read.ts'
import { type HeldPart, Holdings } from '../../store/folder/view.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { splitLines } from '../../format/bytes/text.ts'
import { changeLines, changesBetween } from '../../format/changes/compare.ts'
import { discarded } from '../../runtime/memory/tuning.ts'
import type { OpenRun } from './attachments.ts'
import { endsTheRun } from './parts.ts'
import type { ChangeSink } from '../deliver.ts'
import { ConsumerError } from '../results.ts'

/** Returns the file's rev. */
async function replayPart(
  { fetcher, signal }: OpenRun,
  part: HeldPart,
  sink: ChangeSink,
): Promise<string | undefined> {
  const { did, path } = part
  const rev = (await headingOf(path))?.commit.rev
  for await (const changes of changesBetween([], entriesOf(part, { ...fetcher.config, signal }), {
    did,
    rev,
  })) {
    const lines = changeLines(changes)
    const hand = async (): Promise<void> => {
      if ('write' in sink) return sink.write(lines, () => undefined)
      for (const line of splitLines(lines)) if (!signal.aborted) await sink.take(line, false)
    }
    await unlessAborted(hand().catch(ConsumerError.rethrow), signal)
    discarded(2 * lines.length)
  }
  return rev
}

export async function replay(run: OpenRun, wanted: string[], sink: ChangeSink): Promise<void> {
  const { folder, results, signal } = run
  const holdings = new Holdings(folder.paths, folder.ledger, wanted)
  for (const account of folder.ledger.accounts()) {
    const { did } = account
    const parts = hasGone(account) ? [] : await holdings.partsOf(did, wanted)
    if (parts.length === 0) continue
    const revs: (string | undefined)[] = []
    try {
      for (const part of parts) revs.push(await replayPart(run, part, sink))
      results.add({ account: did, did, rev: revs[0], outcome: 'unchanged' })
    } catch (error) {
      signal.throwIfAborted()
      if (endsTheRun(error)) throw error
      results.add({ account: did, did, outcome: 'failed', error: error as Error })
    }
  }
  await unlessAborted(Promise.resolve(sink.flush?.()), signal)
}

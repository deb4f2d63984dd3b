// Opens what a run follows.
import type { Feed } from '../engine/feeds/feed.ts'
import { HintStream } from '../engine/feeds/hint-stream.ts'
import { Relays } from '../engine/feeds/relays.ts'
import type { FinderParts } from '../engine/find.ts'
import { TakedownQuestions } from '../engine/moderation/questions.ts'
import type { Sweeps } from '../engine/sweeps.ts'
import { sharedCollections } from '../format/repo/selection.ts'
import type { Chosen } from './folder/selections.ts'
import type { CheckedOptions } from './options.ts'

/** The collections whose events matter: those that are kept, and those that add an account. None means all. */
function filterFor(chosen: Chosen[], { using }: CheckedOptions['joining']): string[] {
  const kept = chosen.flatMap(({ collections }) => collections)
  if (chosen.some(({ collections }) => collections.length === 0)) return []
  return [...new Set([...kept, ...using.filter((name) => !sharedCollections(kept, [name]))])].sort()
}

export function openFeed(
  parts: FinderParts,
  sweeps: Sweeps,
  { relays: urls, follows, joining }: CheckedOptions,
  chosen: Chosen[],
  isHeldBack: () => boolean,
): Feed {
  const { engine, fetcher, keeper, tasks, reporter, moderation, shard, scope } = parts
  const common = { client: fetcher.client, tasks, sweeps, scope, warn: reporter.warn }
  const { takedowns } = moderation
  const questions = takedowns && new TakedownQuestions(takedowns, keeper.notes, tasks, reporter.warn)
  const events = { engine, shard, joining, moderation, questions, clock: tasks.clock }
  const url = follows?.jetstream
  if (url === undefined) return new Relays({ ...common, urls, keeper, events, isHeldBack })
  return new HintStream({
    ...common,
    ...events,
    url,
    collections: filterFor(chosen, joining),
    notes: keeper.notes,
  })
}

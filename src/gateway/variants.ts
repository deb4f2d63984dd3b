import { systemClock } from '../runtime/clock.ts'
import type { Coding } from '../runtime/compression/compress.ts'
import { Agenda } from '../runtime/concurrency/agenda.ts'
import { Jobs, type Publish } from '../runtime/concurrency/jobs.ts'
import type { Queue } from '../runtime/concurrency/queue.ts'
import { hasCode } from '../runtime/errors.ts'
import { type Body, MemoryBody } from '../store/cache/body.ts'
import type { Store } from '../store/cache/store.ts'
import { isLost, StoredFile } from '../store/cache/stored-file.ts'
import type { View } from '../runtime/workers/task.ts'
import { isSnapshotItself } from '../runtime/workers/views.ts'
import type { Conversion } from './conversion.ts'
import type { Converter } from './converter.ts'
import type { Snapshot } from './snapshot.ts'

type Source = Pick<Snapshot, 'version' | 'body'>

/** One way to send a repo. */
export interface Variant {
  view: View
  coding: Coding
}

/** Whether the variant is the snapshot's own bytes in some coding, and so can be made while the snapshot grows. */
export function isWholeStarLite({ view }: Variant): boolean {
  return isSnapshotItself(view)
}

/** Whether an index spares the view a pass over the whole snapshot before its first byte. */
function isPartial(view: View): boolean {
  if (view.kind === 'summary') return !view.withSizes
  if (view.kind === 'archive') return view.collections.length > 0 || view.range !== undefined
  return view.kind !== 'stargate' || view.path.length > 0
}

/** A later page or a single record is seldom asked for twice, and a crawl would make a file of each. */
function isWorthKeeping(view: View): boolean {
  return view.kind !== 'record' && !('range' in view && view.range?.after !== undefined && view.range.limit)
}

/** Part of the cache's format: a file is found again by this name. */
function variantName({ view, coding }: Variant): string {
  switch (view.kind) {
    case 'archive':
      return JSON.stringify([view.format, coding, view.collections, ...(view.range ? [view.range] : [])])
    case 'json':
      return JSON.stringify([view.shape, coding, view.collections, view.range])
    case 'record':
      return JSON.stringify([view.kind, coding, view.path])
    case 'stargate':
      return JSON.stringify([view.withMessages ? 'stargate' : 'blocks', coding, view.path, view.noLeaves])
    case 'summary':
      return JSON.stringify([view.withSizes ? 'summary' : 'counts', coding])
  }
}

/** Makes the other formats and codings from a snapshot, once each, and keeps them beside it. */
export class Variants {
  readonly #store: Store
  readonly #converter: Converter
  readonly #jobs: Jobs<Body>

  constructor(store: Store, converter: Converter, queue: Queue) {
    this.#store = store
    this.#converter = converter
    // A variant only reads its snapshot, and may follow one that is growing, so it does not take the repo's lock.
    this.#jobs = new Jobs(queue, new Agenda())
  }

  async get(snapshot: Source, variant: Variant, finished: boolean): Promise<Body> {
    if (isWholeStarLite(variant) && variant.coding === 'zstd') return snapshot.body
    const name = variantName(variant)
    // What is made from a mirror's small repo costs less to make again than to keep in a file.
    const isKept = !(snapshot.body instanceof MemoryBody) && isWorthKeeping(variant.view)
    const stored = isKept ? await this.#store.derived(snapshot.version, name) : undefined
    if (stored) return stored
    const job = this.#jobs.join(snapshot.version.commit + name, (publish) =>
      this.#derive(snapshot, variant, name, isKept, publish),
    )
    return finished ? job.finished : job.first()
  }

  async #derive(
    snapshot: Source,
    variant: Variant,
    name: string,
    isKept: boolean,
    publish: Publish<Body>,
  ): Promise<Body> {
    const { version, body } = snapshot
    const conversion =
      (await this.#byIndex(snapshot, variant)) ??
      (await this.#converter.derive(version.did, body, variant.view, variant.coding))
    publish(await conversion.streaming())
    return conversion.finish<Body>(async (output) =>
      !isKept && output instanceof Uint8Array
        ? new MemoryBody(output)
        : this.#store.put(version, name, output, systemClock.wall()),
    )
  }

  /** Undefined if the index is of no use. The full pass then does the job, or finds that the file is damaged or gone. */
  async #byIndex({ version, body }: Source, { view, coding }: Variant): Promise<Conversion | undefined> {
    if (!(body instanceof StoredFile) || body.indexEnd === undefined || !isPartial(view)) return undefined
    const conversion = await this.#converter.deriveByIndex(version.did, body, view, coding)
    try {
      await conversion.streaming()
      return conversion
    } catch (error) {
      if (hasCode(error, 'InvalidRepo') || isLost(error)) return undefined
      throw error
    }
  }
}

import { Readable } from 'node:stream'
import type { Coding } from '../compression/compress.ts'
import { WHOLE_TIME } from '../compression/packer.ts'
import { Gate } from '../concurrency/gate.ts'
import { Jobs, type Publish } from '../concurrency/jobs.ts'
import type { Body } from '../snapshot/body.ts'
import { rejectionOf } from '../upstream/rejection.ts'
import type { View } from '../workers/task.ts'
import type { Parts } from './parts.ts'
import { produce } from './production.ts'
import type { Snapshot } from './refresh.ts'

/** One way to send a repo. */
export interface Variant {
  view: View
  coding: Coding
}

/** Smaller snapshots are converted in a few milliseconds, and never wait behind the large ones. */
const LARGE_SNAPSHOT = 256 << 10
const LARGE_JOBS_PER_WORKER = 4
const NEVER = new AbortController().signal

/** Whether the variant is the snapshot's own bytes in some coding, and so can be made while the snapshot grows. */
export function isWholeStarLite({ view }: Variant): boolean {
  return view.kind === 'archive' && view.format === 'star-lite' && view.collections.length === 0
}

/** Part of the cache's format: a file is found again by this name. */
function variantName({ view, coding }: Variant): string {
  switch (view.kind) {
    case 'archive':
      return JSON.stringify([view.format, coding, view.collections])
    case 'stargate':
      return JSON.stringify([view.withMessages ? 'stargate' : 'blocks', coding, view.path, view.noLeaves])
    case 'summary':
      return JSON.stringify(['summary', coding])
  }
}

/** Makes the other formats and codings from a snapshot, once each, and keeps them beside it. */
export class Variants {
  readonly #parts: Parts
  readonly #jobs = new Jobs<Body>()
  readonly #large: Gate

  constructor(parts: Parts) {
    this.#parts = parts
    this.#large = new Gate(LARGE_JOBS_PER_WORKER * parts.config.workers)
  }

  async get(snapshot: Snapshot, variant: Variant, finished: boolean): Promise<Body> {
    if (isWholeStarLite(variant) && variant.coding === 'zstd') return snapshot.body
    const { store, queue } = this.#parts
    const name = variantName(variant)
    const key = snapshot.version.commit + name
    const stored = await store.derived(snapshot.version, name)
    if (stored) return stored
    const job =
      this.#jobs.get(key) ??
      this.#jobs.start(key, (publish) => queue.admit(() => this.#derive(snapshot, variant, publish)))
    return finished ? job.finished : job.first()
  }

  async #derive({ version, body }: Snapshot, variant: Variant, publish: Publish<Body>): Promise<Body> {
    const large = (body.length ?? 0) > LARGE_SNAPSHOT
    if (large) await this.#large.enter(NEVER)
    let stream: Readable | undefined
    try {
      const content = await body.read()
      stream = content instanceof Readable ? content : Readable.from([content])
      return await produce(
        this.#parts,
        {
          work: variant.view,
          chunks: stream,
          coding: 'zstd',
          judge: (error) => rejectionOf(error, `the repo of ${version.did}`),
        },
        {
          coding: variant.coding,
          // A snapshot that is growing has used up the time already.
          holdUntil: Date.now() + (body.length === undefined ? 0 : WHOLE_TIME),
          onDraft: publish,
          finish: (made) => this.#parts.store.put(version, variantName(variant), made, Date.now()),
        },
      )
    } finally {
      stream?.destroy()
      if (large) this.#large.leave()
    }
  }
}

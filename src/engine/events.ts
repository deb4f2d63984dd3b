// Turns the firehose's events into the engine's inputs.
import { isSupportedDid } from '../format/account/parse.ts'
import { isFutureRev, isRev } from '../format/repo/rev.ts'
import { readCommitEvent } from '../net/firehose/commit-event.ts'
import type { Fields } from '../net/firehose/frame.ts'
import { type Claims, readOperations } from '../net/firehose/operations.ts'
import type { Clock } from '../runtime/clock.ts'
import type { Engine } from './engine.ts'
import type { EventOutcome, Hint } from './machine/messages.ts'
import type { Shard } from './shard.ts'

/** The memory that a commit takes beyond its blocks. */
const COMMIT_SIZE = 2048

/** Which of the stream's accounts join the run. The relay's word is enough, as their records then come from their PDSes. */
export interface Joining {
  all: boolean
  /** Those that write to one of these collections. */
  using: string[]
}

export class Events {
  readonly #engine: Engine
  readonly #shard: Shard
  readonly #joining: Joining
  readonly #clock: Clock

  constructor(engine: Engine, shard: Shard, joining: Joining, clock: Clock) {
    this.#engine = engine
    this.#shard = shard
    this.#joining = joining
    this.#clock = clock
  }

  /**
   * Begins the part of the work that needs no order, which for a commit is its proof. Resolves to the rest, which has to
   * be run in the order of the stream. Undefined for an event that is of no concern. Throws for one that names no account.
   */
  receive(type: string, body: Fields): Promise<() => void> | undefined {
    const engine = this.#engine
    if (!['#commit', '#sync', '#identity', '#account'].includes(type)) return engine.count('other')
    const did = body.text(type === '#commit' ? 'repo' : 'did')
    if (did === undefined) throw new Error(`a ${type} event names no account`)
    if (!this.#shard.has(did)) return engine.count('unheld')
    if (!engine.account(did)) {
      if (!isSupportedDid(did)) return engine.count('unheld')
      if (!this.#mayJoin(type, body)) return void engine.overhear(did, this.#soundRev(body.text('rev')))
      engine.add(did)
    }
    if (type !== '#commit') {
      const hint = this.#hintIn(type, body)
      engine.count(type.slice(1) as EventOutcome)
      return Promise.resolve(() => engine.hint(did, hint))
    }
    const event = readCommitEvent(body)
    const size = COMMIT_SIZE + 2 * (event.blocks?.length ?? 0)
    const commit = {
      cid: event.commit,
      rev: this.#soundRev(event.rev),
      size,
      event,
      claims: readOperations(body),
    }
    return engine.verify(did, commit).then((verified) => () => engine.commit(did, verified))
  }

  #mayJoin(type: string, body: Fields): boolean {
    const { all, using } = this.#joining
    if (all) return type === '#commit' || body.get('active') !== false
    const isUsing = ({ operations }: Claims): boolean =>
      operations.some(({ path }) => using.includes(path.split('/', 1)[0]))
    return type === '#commit' && using.length > 0 && isUsing(readOperations(body))
  }

  #hintIn(type: string, body: Fields): Hint {
    if (type === '#identity') return { about: 'identity' }
    if (type === '#account') return { about: 'status', isActive: body.get('active') === true }
    return { about: 'repo', rev: this.#soundRev(body.text('rev')) }
  }

  #soundRev(rev: string | undefined): string | undefined {
    return isRev(rev) && !isFutureRev(rev, this.#clock.wall()) ? rev : undefined
  }
}

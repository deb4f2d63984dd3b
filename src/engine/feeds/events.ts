// Turns the firehose's events into the engine's inputs.
import { isSupportedDid } from '../../format/account/parse.ts'
import { hasGone } from '../../format/account/status.ts'
import { isFutureRev, isRev } from '../../format/repo/rev.ts'
import { readCommitEvent } from '../../net/firehose/commit-event.ts'
import type { Fields } from '../../net/firehose/frame.ts'
import { type Claims, readOperations } from '../../net/firehose/operations.ts'
import type { Clock } from '../../runtime/clock.ts'
import type { Engine } from '../engine.ts'
import type { EventOutcome, Hint } from '../machine/messages.ts'
import type { Moderation } from '../moderation/moderation.ts'
import type { TakedownQuestions } from '../moderation/questions.ts'
import type { Shard } from '../shard.ts'

/** The memory that a commit takes beyond its blocks. */
const COMMIT_SIZE = 2048

/** Which of the stream's accounts join the run. The relay's word is enough, as their records then come from their PDSes. */
export interface Joining {
  all: boolean
  /** Those that write to one of these collections. */
  using: string[]
}

export interface EventsParts {
  engine: Engine
  shard: Shard
  joining: Joining
  moderation: Moderation
  hearsTakedowns: boolean
  /** Where the word of any other goes. */
  questions?: TakedownQuestions
  clock: Clock
  /** Sees each event first, and may rule on it: `join` adds its account if that is new, and `skip` drops the event. */
  screen?(this: void, type: string, did: string, body: Fields): 'join' | 'skip' | undefined
}

const TYPES = ['#commit', '#sync', '#identity', '#account']

/** Undefined for an event that names none, or is of another type. */
export function accountOf(type: string, body: Fields): string | undefined {
  return TYPES.includes(type) ? body.text(type === '#commit' ? 'repo' : 'did') : undefined
}

/** Undefined for a claim that no account could meet. */
export function soundRev(rev: string | undefined, clock: Clock): string | undefined {
  return isRev(rev) && !isFutureRev(rev, clock.wall()) ? rev : undefined
}

export class Events {
  readonly #parts: EventsParts

  constructor(parts: EventsParts) {
    this.#parts = parts
  }

  /**
   * Begins the part of the work that needs no order, which for a commit is its proof. Resolves to the rest, which has to
   * be run in the order of the stream. Undefined for an event that is of no concern. Throws for one that names no account.
   */
  receive(type: string, body: Fields, did: string | undefined): Promise<() => void> | undefined {
    const { engine, shard, moderation, hearsTakedowns, screen, clock } = this.#parts
    if (!TYPES.includes(type)) return engine.count('other')
    if (did === undefined) throw new Error(`a ${type} event names no account`)
    if (!shard.has(did)) return engine.count('unheld')
    if (type === '#account' && hearsTakedowns && isSupportedDid(did))
      moderation.takedowns?.hear(did, body.get('active') === true, body.text('status'))
    const ruling = screen?.(type, did, body)
    if (ruling === 'skip') return engine.count('unheld')
    const account = engine.account(did)
    if (!account) {
      if (!isSupportedDid(did)) return engine.count('unheld')
      if (ruling !== 'join' && !this.#mayJoin(type, body))
        return void engine.overhear(did, soundRev(body.text('rev'), clock))
      engine.add(did)
    } else if (type === '#commit' && hasGone(account) && moderation.statusOf(account.identity) !== undefined)
      // Its PDS goes on writing, and each commit would otherwise look like its return.
      return engine.count('unheld')
    if (type !== '#commit') {
      const hint = this.#hintIn(type, body)
      if (hint.about === 'status' && !hearsTakedowns) this.#parts.questions?.hear(did, hint.isActive)
      engine.count(type.slice(1) as EventOutcome)
      return Promise.resolve(() => engine.hint(did, hint))
    }
    const event = readCommitEvent(body)
    const size = COMMIT_SIZE + 2 * (event.blocks?.length ?? 0)
    const commit = {
      cid: event.commit,
      rev: soundRev(event.rev, clock),
      size,
      event,
      claims: readOperations(body),
    }
    return engine.verify(did, commit).then((verified) => () => engine.commit(did, verified))
  }

  #mayJoin(type: string, body: Fields): boolean {
    const { all, using } = this.#parts.joining
    if (all) return type === '#commit' || body.get('active') !== false
    const isUsing = ({ operations }: Claims): boolean =>
      operations.some(({ path }) => using.includes(path.split('/', 1)[0]))
    return type === '#commit' && using.length > 0 && isUsing(readOperations(body))
  }

  #hintIn(type: string, body: Fields): Hint {
    if (type === '#identity') return { about: 'identity' }
    if (type === '#account') return { about: 'status', isActive: body.get('active') === true }
    return { about: 'repo', rev: soundRev(body.text('rev'), this.#parts.clock) }
  }
}

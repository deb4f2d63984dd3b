// Turns a Jetstream's events into the engine's inputs. None of them is more than a reason to ask a PDS or the directory.
import { isSupportedDid } from '../../format/account/parse.ts'
import { hasGone } from '../../format/account/status.ts'
import type { JetstreamEvent } from '../../net/firehose/jetstream.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import type { Notes } from '../keeper.ts'
import { type Account, isInHand } from '../machine/account.ts'
import { isBehindTip } from '../machine/commits.ts'
import { Buckets } from '../rations.ts'
import { Echoes } from './echoes.ts'
import { type EventsParts, soundRev } from './events.ts'

/** How fast accounts may join on a hint's word, as each costs a look-up. */
const JOINING = { burst: 2000, every: 50 }
/** So many may have yet to be fetched, or to fail so many times. They are counted again no oftener than this. */
const JOINERS = { most: 1000, failures: 5, recountAfter: 1000 }

export interface HintsParts extends Pick<
  EventsParts,
  'engine' | 'shard' | 'joining' | 'moderation' | 'questions'
> {
  tasks: Tasks
  notes: Notes
  /** Told of an event that is dropped, though it may be true. */
  onDropped(this: void, reason: string): void
}

export class Hints {
  readonly #parts: HintsParts
  readonly #joiners = new Set<string>()
  readonly #joining = new Buckets(JOINING)
  readonly #echoes: Echoes
  #recountAt = 0

  constructor(parts: HintsParts) {
    this.#parts = parts
    this.#echoes = new Echoes(parts.notes, parts.tasks, (did) => this.#onEcho(did))
  }

  receive(event: JetstreamEvent): void {
    const { engine, shard, questions, tasks } = this.#parts
    const { did, kind } = event
    if (kind === 'other') return engine.count('other')
    const rev = kind === 'commit' ? soundRev(event.rev, tasks.clock) : undefined
    const account =
      shard.has(did) && isSupportedDid(did) ? (engine.account(did) ?? this.#join(event)) : undefined
    if (!account) return engine.overhear(did.slice(0, 300), rev)
    if (kind === 'commit') return this.#onCommit(account, rev)
    engine.count(kind)
    if (kind === 'identity') return engine.hint(did, { about: 'identity' })
    questions?.hear(did, event.isActive)
    engine.hint(did, { about: 'status', isActive: event.isActive })
    if (!event.isActive) this.#echoes.hear(did)
  }

  #onEcho(did: string): void {
    const { engine, questions } = this.#parts
    const account = engine.account(did)
    if (account) questions?.hear(did, false)
    if (account && !hasGone(account)) engine.hint(did, { about: 'status', isActive: false })
  }

  #onCommit(account: Account, rev: string | undefined): void {
    const { engine, moderation, tasks } = this.#parts
    // Its PDS goes on writing, and each commit would otherwise look like its return.
    if (hasGone(account) && moderation.statusOf(account.identity) !== undefined) return engine.count('unheld')
    const { did, tip } = account
    if (rev !== undefined && (rev === tip?.rev || isBehindTip({ cid: '', rev }, tip, tasks.clock.now())))
      return engine.count('old')
    engine.count('hint')
    engine.hint(did, { about: 'repo', rev })
  }

  #join(event: JetstreamEvent): Account | undefined {
    const { engine, joining, tasks } = this.#parts
    const isUser = event.kind === 'commit' && joining.using.includes(event.collection ?? '')
    if (!isUser && !(joining.all && (event.kind !== 'account' || event.isActive))) return undefined
    const now = tasks.clock.now()
    if (this.#joining.readyAt('') > now || !this.#makeRoom()) return void this.#noteDropped()
    this.#joining.spend('', now, 1)
    this.#joiners.add(event.did)
    engine.add(event.did)
    // Some hosts export an account that has gone, and only a hint says that this one has not.
    engine.hint(event.did, { about: 'status', isActive: true })
    return engine.account(event.did)
  }

  /** The lists are read again for that account, unless with `all` the hosts' own will bring it in any case. */
  #noteDropped(): void {
    const { joining, onDropped } = this.#parts
    if (!joining.all) onDropped('Jetstream names new accounts faster than they can be fetched')
  }

  /** If need be, those whose DID could not be resolved give up their places. */
  #makeRoom(): boolean {
    const { engine, tasks } = this.#parts
    if (this.#joiners.size < JOINERS.most) return true
    if (tasks.clock.now() < this.#recountAt) return false
    this.#recountAt = tasks.clock.now() + JOINERS.recountAfter
    const unresolved: string[] = []
    for (const did of this.#joiners) {
      const account = engine.account(did)
      if (!account || account.status !== 'pending' || account.failures >= JOINERS.failures)
        this.#joiners.delete(did)
      else if (account.identity.pds === undefined && account.failures > 0 && !isInHand(account))
        unresolved.push(did)
    }
    if (this.#joiners.size < JOINERS.most) return true
    for (const did of unresolved) {
      engine.forget(did)
      this.#joiners.delete(did)
    }
    this.#noteDropped()
    return unresolved.length > 0
  }
}

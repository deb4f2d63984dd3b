// Turns a Jetstream's events into the engine's inputs. None of them is more than a reason to ask a PDS or the directory.
import { isSupportedDid } from '../../format/account/parse.ts'
import { hasGone } from '../../format/account/status.ts'
import type { JetstreamEvent } from '../../net/firehose/jetstream.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import { type Account, isHeld } from '../machine/account.ts'
import { isBehindTip } from '../machine/commits.ts'
import { type EventsParts, soundRev } from './events.ts'

/** So many accounts may have joined on a hint's word and have yet to be fetched. They are counted again no oftener than this. */
const JOINERS = { most: 1000, recountAfter: 1000 }

export interface HintsParts extends Pick<EventsParts, 'engine' | 'shard' | 'joining' | 'moderation'> {
  tasks: Tasks
  /** Told of an event that is dropped, though it may be true. */
  onDropped(this: void, reason: string): void
}

export class Hints {
  readonly #parts: HintsParts
  readonly #joiners = new Set<string>()
  #recountAt = 0

  constructor(parts: HintsParts) {
    this.#parts = parts
  }

  receive(event: JetstreamEvent): void {
    const { engine, shard, moderation, tasks } = this.#parts
    const { did, kind } = event
    if (kind === 'other') return engine.count('other')
    const rev = kind === 'commit' ? soundRev(event.rev, tasks.clock) : undefined
    const account =
      shard.has(did) && isSupportedDid(did) ? (engine.account(did) ?? this.#join(event)) : undefined
    if (!account) return engine.overhear(did.slice(0, 300), rev)
    if (kind === 'commit') return this.#onCommit(account, rev)
    engine.count(kind)
    // A look-up that is still planned will find this change too.
    if (kind === 'identity') return account.rechecks > 0 ? undefined : engine.hint(did, { about: 'identity' })
    if (moderation.takedowns) void tasks.start(moderation.takedowns.ask(did, tasks.signal))
    engine.hint(did, { about: 'status', isActive: event.isActive })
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
    const { engine, joining, onDropped } = this.#parts
    const isUser = event.kind === 'commit' && joining.using.includes(event.collection ?? '')
    if (!isUser && !(joining.all && (event.kind !== 'account' || event.isActive))) return undefined
    // With `all`, the hosts' lists will bring it.
    if (!this.#hasRoom())
      return joining.all
        ? undefined
        : void onDropped('Jetstream names new accounts faster than they can be fetched')
    this.#joiners.add(event.did)
    engine.add(event.did)
    // Some hosts export an account that has gone, and only a hint says that this one has not.
    engine.hint(event.did, { about: 'status', isActive: true })
    return engine.account(event.did)
  }

  #hasRoom(): boolean {
    const { engine, tasks } = this.#parts
    if (this.#joiners.size >= JOINERS.most && tasks.clock.now() >= this.#recountAt) {
      this.#recountAt = tasks.clock.now() + JOINERS.recountAfter
      for (const did of this.#joiners) {
        const account = engine.account(did)
        if (!account || isHeld(account)) this.#joiners.delete(did)
      }
    }
    return this.#joiners.size < JOINERS.most
  }
}

// The engine's way to directories and PDSes, and to proofs. A simulation puts its own in the place of this.
import { hostOf, type Identity } from '../format/account/did-document.ts'
import { formatCid } from '../format/bytes/cid.ts'
import { proveCommitEvent } from '../net/firehose/commit-event.ts'
import type { Claim } from '../net/firehose/operations.ts'
import { Session } from '../net/identity/session.ts'
import type { Slot } from '../runtime/concurrency/scheduler.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import { SignatureBatches } from '../runtime/workers/signatures.ts'
import type { Fetcher } from './client/fetcher.ts'
import { judgeLookUp, visit } from './client/visit.ts'
import type { StreamCommit, CommitProof } from './commit.ts'
import { failureOf, type Keeper } from './keeper.ts'
import { type Account, isHeld } from './machine/account.ts'
import type { Failed, GoneResult, LookUpResult, VisitPlan, Updated, VisitResult } from './machine/messages.ts'
import type { Moderation } from './moderation/moderation.ts'

/** One account's fault is a result. These reject only if the whole run has to end. */
export interface Network {
  readonly hasGateway: boolean
  /** The host that has the DID's document. */
  directoryOf(did: string): string
  /** How many visits a host gets at a time. */
  widthOf(host: string): number
  lookUp(did: string, isHeld: boolean): Promise<LookUpResult>
  /** `refreshed` is there if the visit has looked the account up again. */
  visit(account: Account, plan: VisitPlan, slot: Slot): Promise<{ result: VisitResult; refreshed?: Identity }>
  prove(did: string, commit: StreamCommit, key: string): Promise<CommitProof | undefined>
}

export class HttpNetwork implements Network {
  readonly #fetcher: Fetcher
  readonly #keeper: Keeper
  readonly #tasks: Tasks
  readonly #follows: boolean
  readonly #moderation: Moderation | undefined
  readonly #signatures = new SignatureBatches((checks, signal) =>
    this.#fetcher.read({ kind: 'signatures', checks }, signal),
  )

  /** A run that `follows` takes no identity from the cache, since it counts a key's lifetime from the look-up. */
  constructor(fetcher: Fetcher, keeper: Keeper, tasks: Tasks, follows: boolean, moderation?: Moderation) {
    this.#moderation = moderation
    this.#fetcher = fetcher
    this.#keeper = keeper
    this.#tasks = tasks
    this.#follows = follows
  }

  get hasGateway(): boolean {
    return this.#fetcher.gateway !== undefined
  }

  directoryOf(did: string): string {
    return this.#fetcher.identities.sourceOf(did)
  }

  widthOf(host: string): number {
    const { patience, config } = this.#fetcher
    // The scheduler has been told of any pause.
    return Math.max(Math.min(patience.widthOf(host), config.upstreamConcurrency), 1)
  }

  async lookUp(did: string, held: boolean): Promise<LookUpResult> {
    try {
      await this.#moderation?.recheck(did)
      const takenDown = this.#takedownOf({ did })
      if (takenDown) return takenDown
      const found = await this.#fetcher
        .resolve(did, this.#tasks.signal, this.#follows)
        .catch((error: unknown) => judgeLookUp(error, held))
      // One at a blocked host is taken down by its visit, once its row has that host.
      return found instanceof Session ? { is: 'found', identity: found.identity } : found
    } catch (error) {
      return this.#failed(error)
    }
  }

  async visit(account: Account, plan: VisitPlan, slot: Slot): ReturnType<Network['visit']> {
    const { identities, patience } = this.#fetcher
    const { job } = plan
    const takenDown = this.#takedownOf(account.identity)
    if (takenDown) return { result: takenDown }
    // A kill may have come between the saving of a first copy and the end of its visit.
    const isNew = !isHeld(account) && !this.#keeper.hasCopy(account.did)
    if (isNew && !this.#keeper.hasRoomFor(hostOf(account.identity))) return { result: { is: 'declined' } }
    const session = Session.resume(identities, account.identity)
    const startedAt = this.#tasks.clock.now()
    const retryOrFail = (error: unknown): VisitResult => {
      const failed = this.#failed(error)
      const attempt = { host: hostOf(session.identity), subject: job.did, failures: job.tries, startedAt }
      const retry = patience.failed({ ...attempt, kind: 'download' }, error)
      return retry ? { is: 'retry', ...retry } : failed
    }
    const visiting =
      job.host === undefined ? this.#confirm(account, plan) : this.#fetch(account, session, plan, slot)
    const result = await visiting.catch(retryOrFail)
    // It may have been taken down meanwhile, or have moved to a host that is blocked.
    const refreshed = session.lookUp === 'made' ? session.identity : undefined
    return { result: this.#takedownOf(session.identity) ?? result, refreshed }
  }

  async prove(
    did: string,
    { event, claims }: StreamCommit,
    signingKey: string,
  ): Promise<CommitProof | undefined> {
    const { config } = this.#fetcher
    const proven = await proveCommitEvent(event, claims, { did, signingKey }, config, this.#signatures.holds)
    if (!proven) return undefined
    const { commit, blocks, body } = proven
    const { operations } = claims
    const isThere = ({ key, before, after }: Claim): boolean =>
      after === undefined ||
      after === before ||
      (blocks.get(after)?.length ?? Infinity) <= config.maxRecordSize ||
      !this.#keeper.wants(key)
    const [root, previousRoot] = [formatCid(commit.root), formatCid(proven.before)]
    const { cid, rev } = commit
    return {
      cid,
      rev,
      root,
      previousRoot,
      since: event.since,
      hasRecords: operations.every(isThere),
      operations,
      blocks,
      body,
    }
  }

  async #confirm({ identity }: Account, { job }: VisitPlan): Promise<VisitResult> {
    const rev = job.listedRev
    if (!(await this.#keeper.checkWithoutPds(identity, rev))) return { is: 'unconfirmed' }
    return {
      is: 'updated',
      outcome: 'unchanged',
      rev: rev ?? this.#keeper.tipOf(job.did)?.rev,
      isStatusChecked: false,
    }
  }

  async #fetch(account: Account, session: Session, plan: VisitPlan, slot: Slot): Promise<VisitResult> {
    const { patience } = this.#fetcher
    const keeper = this.#keeper
    patience.requireAlive(hostOf(account.identity))
    const options = {
      held: isHeld(account),
      servedBy: keeper.servedBy(account.did),
      status: plan.status,
      leavesIfSilent: plan.job.tries === 0,
      direct: plan.isDirect,
      signal: this.#tasks.signal,
    }
    const visited = await visit(this.#fetcher, session, options, () => keeper.fetch(session, plan, slot))
    patience.answered(hostOf(session.identity))
    if (visited.is === 'gone') return visited
    const { value, statusChecked } = visited
    if (!value) return { is: 'declined' }
    const updated: Updated = { is: 'updated', ...value, isStatusChecked: statusChecked }
    await slot.work()
    return keeper.fetchRest(session, slot).then(
      (received) => ({ ...updated, received: value.received + received }),
      (error: unknown) => ({ ...updated, fault: this.#failed(error) }),
    )
  }

  #takedownOf(identity: Identity): GoneResult | undefined {
    const status = this.#moderation?.statusOf(identity)
    return status === undefined ? undefined : { is: 'gone', status, isModerated: true }
  }

  #failed(error: unknown): Failed {
    return failureOf(error, this.#keeper, this.#tasks.signal)
  }
}

// Which accounts may be neither fetched nor served, whatever their PDSes say.
import type { Identity } from '../../format/account/did-document.ts'
import { inactiveError } from '../../net/upstream/xrpc.ts'
import { GatewayError } from '../../runtime/errors.ts'
import type { BlockList } from './block-list.ts'
import type { RelayTakedowns } from './takedowns.ts'

export class Moderation {
  readonly blocks: BlockList | undefined
  readonly takedowns: RelayTakedowns | undefined

  constructor(blocks: BlockList | undefined, takedowns: RelayTakedowns | undefined) {
    this.blocks = blocks
    this.takedowns = takedowns
  }

  /** The status that such an account is given. Undefined for any other. */
  statusOf(identity: Identity): string | undefined {
    return this.blocks?.has(identity) ? 'takendown' : this.takedowns?.statusOf(identity.did)
  }

  /** For a server. Throws the error that such an account is answered with. */
  async require(identity: Identity): Promise<void> {
    const isBlocked = (): boolean => this.blocks?.has(identity) === true
    if (!isBlocked()) await this.recheck(identity.did)
    const status = this.statusOf(identity)
    if (status === undefined) return
    const reason = isBlocked() ? 'is blocked at this gateway' : `has the status ${status} at the relay`
    throw new GatewayError(inactiveError({ did: identity.did, status }).code, `${identity.did} ${reason}`, {
      witness: 'operator',
      accountStatus: status,
    })
  }

  /** Undefined if there is nothing to ask the relay. */
  recheck(did: string): Promise<void> | undefined {
    return this.takedowns?.recheck(did)
  }
}

// Java's client, among others, offers HTTP/2 as an upgrade to an ordinary request, which has to be answered as it is.
import { IncomingMessage } from 'node:http'

/**
 * A class for the `IncomingMessage` option of a server. A request is an upgrade only if it offers one of the protocols.
 * Left alone, Node routes no request that offers any, once the server has a listener for upgrades. Its own remedy,
 * `shouldUpgradeCallback`, is missing from the oldest versions that we support.
 */
export function upgradingOnlyTo(...protocols: string[]): typeof IncomingMessage {
  class Request extends IncomingMessage {
    declare offersUpgrade: boolean

    /** Node's parser sets this, and its server reads it back. */
    get upgrade(): boolean {
      if (!this.offersUpgrade) return false
      return this.method === 'CONNECT' || protocols.includes(this.headers.upgrade?.toLowerCase() ?? '')
    }

    set upgrade(isOffered: boolean) {
      this.offersUpgrade = isOffered
    }
  }
  return Request
}

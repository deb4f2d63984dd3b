/** Whether a host's word can stand as the status of an account that is not active. The protocol's list is open. */
export function isInactiveStatus(word: string): boolean {
  return /^[\w.~-]{1,64}$/.test(word) && word !== 'active' && word !== 'pending'
}

/** These say that a host has trouble serving the account, and nothing of what its owner or a moderator wants. */
export function isPassingStatus(status: string): boolean {
  return status === 'throttled' || status === 'desynchronized'
}

/** `pending` is our own word, for an account that has yet to be fetched. */
export function hasGone({ status }: { status: string }): boolean {
  return status !== 'pending' && status !== 'active'
}

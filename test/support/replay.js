/** What change lines leave in a table: each account's keys and CIDs. An account that has gone is dropped. */
export function replay(changes) {
  const table = {}
  for (const { action, did, key, cid } of changes) {
    if (action === 'account') delete table[did]
    else if (action === 'delete') delete table[did]?.[key]
    else (table[did] ??= {})[key] = cid
  }
  return Object.fromEntries(Object.entries(table).filter(([, records]) => Object.keys(records).length > 0))
}

export const tableOf = (repos) =>
  Object.fromEntries(
    repos.map(({ did, leaves }) => [
      did,
      Object.fromEntries(leaves.map(({ key, block }) => [key, String(block.cid)])),
    ]),
  )

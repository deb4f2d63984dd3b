import { DataDiff, MemoryBlockstore, MST, readCarWithRoot } from '@atproto/repo'
import { tidOf, oddRecords } from './records.js'
import { carOf, layerOf, makeRepo } from './repo.js'
import { startCar } from './stand-in.js'

const idOf = ({ cid }) => Buffer.from(cid.bytes).toString('latin1')

/** The least that a PDS may send: no block that the old version has, under whichever key. */
export function newBlocks(old, next) {
  const had = new Set(old.blocks.map(idOf))
  return next.blocks.filter((block) => !had.has(idOf(block)) && had.add(idOf(block)))
}

export const diffOf = (old, next) => carOf(next.cid, newBlocks(old, next))

/** `[action, key, cid]` in key order, as @atproto/repo finds them. */
export async function changesByAtproto(old, next) {
  const treeOf = async (repo) =>
    MST.load(new MemoryBlockstore((await readCarWithRoot(repo.car())).blocks), repo.root)
  const diff = await DataDiff.of(await treeOf(next), await treeOf(old))
  return Object.entries({ create: diff.addList(), update: diff.updateList(), delete: diff.deleteList() })
    .flatMap(([action, list]) => list.map(({ key, cid }) => [action, key, String(cid)]))
    .sort((a, b) => (a[1] < b[1] ? -1 : 1))
}

/** One account's versions. Each `step` makes a random kind of change, and gives the new version. */
export async function startHistory(random, size, options = {}) {
  const states = [new Map(oddRecords(random, size))]
  const versions = []
  const commit = async () => {
    const rev = tidOf(1.75e15 + versions.length)
    versions.push(await makeRepo({ records: states.at(-1), rev, ...options }))
    return versions.at(-1)
  }
  const some = (records) =>
    random.shuffle([...records.keys()]).slice(0, 1 + random.below(random.pick([1, 3, 30])))
  const tallKey = () => {
    for (;;) {
      const key = `a.b.c/${random.below(1e9)}`
      if (layerOf(key) >= 5) return key
    }
  }
  const edits = [
    (records) => oddRecords(random, 1 + random.below(20)).forEach(([key, value]) => records.set(key, value)),
    (records) => some(records).forEach((key) => records.set(key, { n: random.below(1e6) })),
    (records) => some(records).forEach((key) => records.delete(key)),
    (records) => some(records).forEach((key) => records.set(`a.z.y/${random.below(1e6)}`, records.get(key))),
    (records) =>
      some(records).forEach((key) => records.set(`a.b.c/${random.below(1e6)}`, records.get(key)).delete(key)),
    (records) => void records.set(tallKey(), { tall: true }),
    (records) => void records.delete([...records.keys()].sort((a, b) => layerOf(b) - layerOf(a))[0]),
    () => states.at(-2),
    () => (random.next() < 0.5 ? new Map() : states[0]),
  ]
  await commit()
  return {
    versions,
    step(edit = random.pick(edits)) {
      const records = new Map(states.at(-1))
      const replaced = edit(records)
      states.push(replaced instanceof Map ? replaced : records)
      return commit()
    },
  }
}

/** Has the stand-in serve the last of the versions, and honour `since`. Its `whole` counts the other downloads. */
export function hostVersions(upstream, versions, on = {}) {
  const repo = versions.at(-1)
  const getRepo = (response, { url }) => {
    const since = versions.find(({ rev }) => rev === url.searchParams.get('since'))
    if (since && on.since) return on.since(response, since, repo)
    if (!since) account.whole++
    startCar(response).end(since ? diffOf(since, repo) : repo.shuffledCar())
  }
  const account = upstream.host(repo, { getRepo, ...on })
  account.whole ??= 0
  return account
}

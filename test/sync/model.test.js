// SYNC_SEEDS=1-1000 runs more histories, and SYNC_SEEDS=7 one.
import { expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { begin, DAY, FAULTS, SEEDS, SELECTIONS, world } from './model.js'

test.each(SEEDS)(
  'history %i leaves the table equal to the repos, and loses no saved record',
  async (seed) => {
    const clock = useFastClock()
    const { random, history } = await begin(seed)
    const sometimes = (share) => random.next() < share
    let collections = random.pick(SELECTIONS)
    let isFed = false
    try {
      for (let round = 0; round < 8; round++) {
        if (sometimes(0.3)) world.staleList = sometimes(0.6) ? world.listing() : undefined
        for (let count = round === 0 ? 0 : 1 + random.below(3); count > 0; count--) {
          const [name, event] = random.pick(Object.entries(world.events))
          const account = random.pick(world.accounts)
          await event(account, random)
          history.story.push(
            `${account.did}: ${name}, now ${account.status} at ${account.home}, rev ${account.repo.rev}`,
          )
        }
        if (sometimes(0.15)) clock.skip(DAY)
        if (sometimes(0.2)) collections = random.pick(SELECTIONS)
        world.fault = round > 0 && sometimes(0.25) ? random.pick(FAULTS) : undefined
        const flags = {
          from: random.pick(['names', 'list', 'folder']),
          collections,
          prune: sometimes(0.3),
          changes: !isFed || sometimes(0.75),
          gateway: world.fault?.includes('gateway') || sometimes(0.1),
          stop: sometimes(0.5)
            ? [random.pick(['kill', 'kill', 'full disk']), 1 + random.below(18)]
            : undefined,
        }
        history.story.push(
          `sync ${JSON.stringify({ ...flags, fault: world.fault, stale: Boolean(world.staleList) })}`,
        )
        const { wasStopped, results } = await history.run(flags)
        history.story.push(`  ${wasStopped ? 'stopped' : 'ended'}: ${results.map(({ outcome }) => outcome)}`)
        isFed ||= results.length > 0 && !wasStopped
      }
      history.used.add(collections)
      await history.settle(clock)
    } catch (error) {
      error.message += `\n${history.story.join('\n')}`
      throw error
    }
  },
)

test.each(['kill', 'full disk'])('a %s before each write of a run in turn loses nothing', async (how) => {
  const clock = useFastClock()
  const flags = { from: 'names', collections: [], changes: true, prune: true }
  let at = 1
  for (let wasStopped = true; wasStopped; at++) {
    const { random, history } = await begin(1)
    const [one, other] = world.accounts
    await world.events.write(one, random)
    await history.run(flags)
    // One goes back, and the other goes. Afterwards the first writes, and the second returns.
    one.repo = one.versions[0]
    other.status = 'deleted'
    ;({ wasStopped } = await history.run({ ...flags, stop: [how, at] }))
    await world.events.write(one, random)
    other.status = 'active'
    await history.settle(clock)
  }
  expect(at).toBeGreaterThan(10)
})

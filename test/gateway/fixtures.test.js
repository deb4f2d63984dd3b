import { expect, test } from 'vitest'
import { convert } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { sha256 } from '../support/repo.js'
import { repoFixtures } from '../support/shared.js'
import { startStandIn } from '../support/stand-in.js'
import { describeWithShared, scoped } from '../support/suite.js'

describeWithShared('real exports', () => {
  const cases = repoFixtures().flatMap((fixture) =>
    [undefined, 0].map((memoryBudget) => ({ ...fixture, memoryBudget })),
  )

  test.each(cases)('$file comes out as expected, with a memory budget of $memoryBudget', async (fixture) => {
    const upstream = await scoped(startStandIn())
    const account = upstream.host(fixture, { body: fixture.bytes })
    // No request for a did:web document leaves this process.
    const fetch = async () => Response.json(account.document)
    // One download has to serve every request, however slow the machine is.
    const settings = { fetch, memoryBudget: fixture.memoryBudget, maxStaleness: '1h' }
    const gateway = await scoped(startGateway(upstream.url, settings))
    const fetched = async (format) =>
      (await gateway.getRepo(fixture.did, `accept=${format}`, { 'accept-encoding': 'zstd' })).decoded()

    expect(sha256(await fetched('star-lite'))).toBe(fixture.starLite.sha256)
    expect(sha256(await fetched('car'))).toBe(fixture.streamOrderedCar.sha256)
    expect(sha256(await convert(await fetched('star-l0'), 'car'))).toBe(fixture.streamOrderedCar.sha256)
    expect((await gateway.get(`/repos/${fixture.did}.json`)).json).toMatchObject({
      commit: fixture.commit,
      root: fixture.root,
      records: fixture.records,
      sizes: {
        'star-lite': { identity: fixture.starLite.bytes },
        car: { identity: fixture.streamOrderedCar.bytes },
      },
    })
    expect(account.calls.getRepo).toBe(1)
  })
})

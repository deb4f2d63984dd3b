import { beforeAll, expect, test } from 'vitest'
import { repoPath } from '../support/command.js'
import { get, ZSTD } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { describeUnless, expectRepo, scoped } from '../support/suite.js'
import { buildImage, lacksContainers, podman, startContainer } from './image.js'

describeUnless(lacksContainers, 'the image', () => {
  beforeAll(buildImage, 1_200_000)

  test('serves a repo with a read-only root, as its own user, passes its health check and stops cleanly', async () => {
    const upstream = await scoped(startStandIn())
    const { repo } = upstream.host(await makeRepo({ count: 500 }))
    const { url, name, inspect } = await scoped(startContainer(upstream.url))
    expectRepo(await get(url + repoPath(repo.did), ZSTD), repo.starLite())
    const inside =
      'id -u; find /app/cache -type f ! -name "catalog.sqlite*" | wc -l; test -e node_modules/typescript || echo lean; touch /tmp/x || echo read-only'
    expect((await podman('exec', name, 'sh', '-c', inside)).text).toBe('1000\n1\nlean\nread-only\n')
    expect((await podman('healthcheck', 'run', name)).code).toBe(0)
    await podman('stop', '--time', '20', name)
    expect(await inspect()).toMatchObject({ Status: 'exited', ExitCode: 0 })
  })
})

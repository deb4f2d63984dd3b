// What the page checks, where no browser is needed to show it.
import { expect, test } from 'vitest'
import { openInFile } from '../../src/web/page/open.ts'
import { describeRepo } from '../../src/web/page/gateway.ts'
import { convert } from '../support/format.js'
import { serve } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { scoped } from '../support/suite.js'

test.each(['car', 'star-lite', 'star-l0'])(
  'a mistyped collection in an address is named in a %s file',
  async (format) => {
    const names = ['a.b.c', 'a.b.post', 'a.b.z']
    const records = names.flatMap((name) => Array.from({ length: 200 }, (_, n) => [`${name}/k${n}`, { n }]))
    const repo = await makeRepo({ records })
    const bytes = await convert(repo.car(), format)
    const trust = { gateway: 'http://127.0.0.1:1', typedKey: repo.signingKey }
    const titleOf = async (path) => (await openInFile(bytes, path.split('/'), trust)).outcome.title
    expect(await titleOf('a.b.posts/k1')).toBe('No such collection')
    for (const name of names)
      for (const rkey of ['a', 'k1', 'k1x', 'z']) expect(await titleOf(`${name}/${rkey}`)).toBe('Verified')
  },
)

test("a repo's description is held to the limits on JSON", async () => {
  const gateway = await scoped(serve((_, response) => response.end('['.repeat(10_000) + ']'.repeat(10_000))))
  await expect(describeRepo(gateway.url, 'alice.test')).rejects.toMatchObject({ code: 'LimitExceeded' })
})

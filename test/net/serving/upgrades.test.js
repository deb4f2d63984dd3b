import { expect, test } from 'vitest'
import { describeWith } from '../../support/suite.js'
import { run } from '../../support/system.js'
import { SECOND_ADDRESS, spawnServe, spawnTap } from './support.js'

/** On plain HTTP, `--http2` offers h2c as an upgrade. Each answer gives its status, and how many connections it took. */
async function offering(...args) {
  const flags = ['--http2', '--noproxy', '*', '-sm10', '-w', ' %{http_code} %{num_connects}\n']
  return (await run('curl', [...flags, ...args])).text
}

describeWith(['curl'], 'a client that offers h2c is answered in HTTP/1.1', () => {
  test("by Tap's routes, with a body or without, and keeps its connection", async () => {
    const { url } = await spawnTap()
    expect(await offering(`${url}/health`, `${url}/stats/repo-count`)).toBe(
      '{"status":"ok"} 200 1\n{"repo_count":0} 200 0\n',
    )
    const add = `${url}/repos/add`
    expect(await offering('-d', '{"dids":[]}', add, add)).toBe(' 200 1\n 200 0\n')
  })

  test('by the gateway, on each of its addresses', async () => {
    const { port } = await spawnServe()
    for (const host of ['127.0.0.1', SECOND_ADDRESS])
      expect(await offering(`http://${host}:${port}/xrpc/_health`)).toMatch(/ 200 1\n$/)
  })
})

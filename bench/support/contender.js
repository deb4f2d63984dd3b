// A piece of work in a process of its own, so that it pays for its own garbage and for no one else's.
import { fork, spawn } from 'node:child_process'
import { hash } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { pathToFileURL } from 'node:url'
import { buildCrate } from '../../test/support/peers.js'
import { temporaryFolder } from '../../test/support/system.js'
import { timeOf } from './measure.js'

const gateway = () => import(pathToFileURL(`${process.argv[3]}/dist/src/index.js`))
const peers = () => import('./peers.js')

async function converter(to) {
  const { convertRepo } = await gateway()
  return async (bytes, signingKey) => {
    for await (const chunk of convertRepo(bytes, { to, signingKey })) void chunk
  }
}

const WORKS = {
  toStarLite: () => converter('star-lite'),
  toCar: () => converter('car'),
  verify: () =>
    gateway().then(
      ({ verifyRepo }) =>
        (bytes, signingKey) =>
          verifyRepo(bytes, { signingKey }),
    ),
  atproto: async () => (await peers()).atprotoWalk,
  atcute: async () => (await peers()).atcuteWalk,
  sha256: () => (bytes) => hash('sha256', bytes),
}

/** Resolves once the work has warmed up. `measure` gives the median time of its runs in `repeatFor` ms. */
export async function startContender({ root }, work, bytes, signingKey, repeatFor) {
  const child = fork(import.meta.filename, [work, root], { serialization: 'advanced' })
  const exited = once(child, 'exit')
  const failed = () => exited.then(() => Promise.reject(new Error(`${work} failed`)))
  const ask = async (message) => {
    child.send(message)
    return (await Promise.race([once(child, 'message'), failed()]))[0]
  }
  await ask({ bytes, signingKey, repeatFor })
  return { measure: () => ask({ repeatFor }), stop: () => (child.kill(), exited) }
}

/** The same for the `star-lite` crate, which times itself in the same way. */
export async function startCrate(work, bytes, repeatFor) {
  const folder = temporaryFolder()
  writeFileSync(`${folder.path}/input`, bytes)
  const child = spawn(await buildCrate(), [work, `${folder.path}/input`, 'time'], {
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  const answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]()
  const measure = async () => {
    child.stdin.write(`${repeatFor}\n`)
    const { done, value } = await answers.next()
    if (done) throw new Error(`the crate failed at ${work}`)
    return Number(value)
  }
  await measure()
  return { measure, stop: () => (child.kill(), folder.stop()) }
}

if (process.argv[1] === import.meta.filename) {
  const loading = WORKS[process.argv[2]]()
  let input
  process.on('message', async (message) => {
    const work = await loading
    input ??= message
    process.send(await timeOf(() => work(input.bytes, input.signingKey), message.repeatFor)())
  })
}

// Replays the Dockerfile with no Docker engine: each stage is a temporary folder, and this Node is the base image's.
import { chmodSync, cpSync, existsSync, mkdirSync, readFileSync, statSync } from 'node:fs'
import { basename, delimiter, join } from 'node:path'
import { expect, test } from 'vitest'
import { repoPath, ROOT } from '../support/command.js'
import { get } from '../support/http.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { filesUnder, freePort, run, startProcess } from '../support/system.js'
import { succeed, USER_ENV } from './support.js'

const IS_ROOT = process.getuid() === 0

function linesOf(name) {
  const text = readFileSync(join(ROOT, name), 'utf8').replaceAll('\\\n', '')
  return text.split('\n').filter((line) => line && !line.startsWith('#'))
}

async function buildContext() {
  const [first, ...allowed] = linesOf('.dockerignore')
  expect(first).toBe('*')
  const context = await scratchFolder()
  for (const name of allowed.map((line) => line.slice(1)))
    cpSync(join(ROOT, name), join(context, name), { recursive: true })
  return context
}

function copy(stage, from, words) {
  const target = words.pop()
  for (const source of words.map((word) => join(from, word))) {
    const isFileIntoFolder = target.endsWith('/') && statSync(source).isFile()
    const to = join(stage.cwd, target, isFileIntoFolder ? basename(source) : '')
    cpSync(source, to, { recursive: true, verbatimSymlinks: true })
  }
}

/** Gives the last stage, with the instructions that describe the image under their own names. */
async function replay(baseEnv) {
  const context = await buildContext()
  const stages = {}
  let stage
  for (const line of linesOf('Dockerfile')) {
    const [instruction, ...words] = line.split(/\s+/)
    const rest = words.join(' ')
    if (instruction === 'FROM') {
      expect(words[0]).toMatch(new RegExp(`^node:${parseInt(process.versions.node)}-`))
      stages[words[2]] = stage = { root: await scratchFolder(), env: { ...baseEnv } }
      chmodSync(stage.root, 0o755)
    } else if (instruction === 'WORKDIR') mkdirSync((stage.cwd = join(stage.root, rest)))
    else if (instruction === 'COPY') {
      copy(stage, words[0].startsWith('--from=') ? stages[words.shift().slice(7)].root : context, words)
    } else if (instruction === 'RUN') {
      if (IS_ROOT || words[0] !== 'chown')
        await succeed('sh', ['-c', rest], { cwd: stage.cwd, env: stage.env })
    } else if (instruction === 'ENV') {
      for (const [name, value] of words.map((word) => word.split('='))) {
        stage.env[name] = value.startsWith('/') ? join(stage.root, value) : value
      }
    } else {
      expect(['USER', 'VOLUME', 'EXPOSE', 'HEALTHCHECK', 'ENTRYPOINT', 'CMD']).toContain(instruction)
      stage[instruction] = rest.includes('[') ? JSON.parse(rest.slice(rest.indexOf('['))) : rest
    }
  }
  return stage
}

test("the Dockerfile's steps build a gateway that serves a repo, as its own user, with no dev dependency", async () => {
  // A copy, as the image's user may not be able to reach the project's folder.
  const tools = await scratchFolder()
  chmodSync(tools, 0o755)
  cpSync(process.execPath, join(tools, 'node'))
  const image = await replay({ ...USER_ENV, PATH: tools + delimiter + USER_ENV.PATH })
  expect(existsSync(join(image.cwd, 'node_modules/typescript'))).toBe(false)

  const upstream = await scoped(startStandIn())
  const { repo } = upstream.host(await makeRepo({ count: 500 }))
  const port = await freePort()
  const env = {
    ...image.env,
    STAR_LITE_HOST: '127.0.0.1',
    STAR_LITE_PORT: port,
    STAR_LITE_PLC_URL: upstream.url,
    STAR_LITE_ALLOW_PRIVATE_UPSTREAMS: 'true',
  }
  const [uid, gid] = image.USER.split(':').map(Number)
  expect(uid).toBeGreaterThan(0)
  const options = { cwd: image.cwd, env, ...(IS_ROOT && { uid, gid }) }
  const health = async () => (await run(image.HEALTHCHECK[0], image.HEALTHCHECK.slice(1), options)).code
  expect(await health()).toBe(1)

  const [program, ...args] = [...image.ENTRYPOINT, ...image.CMD]
  const gateway = await scoped(startProcess(program, args, port, options))
  expectRepo(await get(gateway.url + repoPath(repo.did), { 'accept-encoding': 'zstd' }), repo.starLite())
  expect(filesUnder(join(image.root, image.VOLUME))).toHaveLength(1)
  expect(await health()).toBe(0)
  expect(gateway.output()).not.toContain('left to the allocator')
  expect(await gateway.stop()).toEqual([0, null])
})

// Runs the demo, and plays docs/guide.md against it as a reader would.
import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { BIN, ROOT } from './command.js'
import { startPostgres } from './postgres.js'
import { scoped, scratchFolder } from './suite.js'
import { accepts, findProgram, freePort, run, until } from './system.js'

/** A Python that has `zstandard`, which the first one on the path may lack. */
export const PYTHON = ['python3', '/usr/bin/python3'].find(
  (program) => spawnSync(program, ['-c', 'import zstandard']).status === 0,
)

const PORT = /\b(3000|3001|3002|2480)\b/g
/** These look at the work of a job in the background, which the reader gives time. */
const WATCHES = /^(sqlite3 \w+\.db '|tail |star-lite inspect live|curl .*status\.json)/

/** Keys, hashes, times, ports and sizes differ from run to run. Counts do not. */
export const steady = (text) =>
  text
    .replace(/did[:-](plc|key)[:-]\w+|bafy\w+|\b3[2-7a-z]{12}\b|\d{4}-\d\d-\d\dT[\d:.]+Z/g, '…')
    .replace(/(127\.0\.0\.1|localhost):\d+|[\d.]+ (KiB|B)\b/g, '…')

export function installIn(cwd) {
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(ROOT, join(cwd, 'node_modules/star-lite-gateway'))
  for (const name of ['fastify', '@types', '@atproto'])
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name))
}

/** A command line in a process group of its own, as a shell's job is. `stop` resolves to all that it has printed. */
function startJob(line, options) {
  const child = spawn('bash', ['-c', `exec 2>&1\n${line}`], { ...options, detached: true })
  const closed = once(child, 'close')
  const job = { said: '', stdin: child.stdin, hasEnded: false }
  child.stdout.on('data', (data) => (job.said += data))
  closed.then(() => (job.hasEnded = true))
  job.stop = async () => {
    if (!job.hasEnded) process.kill(-child.pid, 'SIGTERM')
    await closed
    return job.said
  }
  return scoped(job)
}

/** Starts the demo, and gives a terminal in an empty folder, into which its lines have been pasted. */
export async function startDemo(env = process.env) {
  const cwd = await scratchFolder()
  installIn(cwd)
  const demo = await startJob('npm run demo', {
    cwd: ROOT,
    env: { ...process.env, STAR_LITE_PORT: await freePort() },
  })
  await until(
    () => /^Serving/m.test(demo.said) && /^Live: .* ms after it was posted/m.test(demo.said),
    150_000,
  )
  const pasted = demo.said.match(/^ {2}(export|star-lite\(\)) .*/gm).join('\n')
  const ports = {}
  for (const shown of [3000, 3001, 3002, 2480]) ports[shown] = await freePort()
  const lineOf = (command) =>
    `${pasted}\n${command
      .replace(PORT, (shown) => ports[shown])
      .replace('npx node', `'${process.execPath}' --no-warnings`)
      .replace(/\bpython3\b/, PYTHON)}`
  const shell = (command) =>
    run('bash', ['-c', `exec 2>&1; set -o pipefail\n${lineOf(command)}`], { cwd, env })
  return {
    cwd,
    shell,
    suggested: demo.said.match(/(?<=^ {2})(curl|star-lite) .*/gm),
    /** Waits for any port that the command names. */
    async background(command) {
      const job = await startJob(lineOf(command), { cwd, env })
      const port = ports[command.match(PORT)?.[0]]
      if (port) await until(async () => (assert(!job.hasEnded, job.said), accepts(port)), 60_000)
      return job
    },
    async enter() {
      demo.said = ''
      demo.stdin.write('\n')
      await until(() => demo.said.includes('Posted'), 60_000)
    },
  }
}

/** Runs the job of a crontab as cron would, with only its own variables and the folders that it says to add. */
async function playCrontab({ cwd, shell }, text) {
  const [, path, job] = /^PATH=(.*)\n(?:\S+ ){5}(.*)\n$/.exec(text)
  mkdirSync(join(cwd, 'bin'))
  writeFileSync(join(cwd, 'bin/star-lite'), `#!/bin/sh\nexec node '${BIN}' "$@"\n`)
  chmodSync(join(cwd, 'bin/star-lite'), 0o755)
  writeFileSync(join(cwd, 'cron.sh'), job)
  const variables = `HOME=$PWD PATH=$PWD/bin:${dirname(process.execPath)}:${path}`
  const { code, text: output } = await shell(
    `${variables} ${findProgram('sh')} cron.sh && tail -n 1 backup.log | cut -d : -f 1`,
  )
  return { command: job, code, output, shown: 'Complete\n' }
}

/** Gives each command with the output that the guide shows, and the one that it had. Throws at a block that it cannot play. */
export async function playGuide(openPage) {
  const demo = await startDemo((await scoped(startPostgres())).env)
  const { cwd, shell } = demo
  const guide = readFileSync(`${ROOT}docs/guide.md`, 'utf8')
  const [results, jobs] = [[], []]
  const play = async (command, shown) => {
    if (command.endsWith('&')) return jobs.push(await demo.background(command.slice(0, -1)))
    if (command === 'kill %%') {
      // The viewer has said where it is, which the guide does not repeat.
      const output = (await jobs.pop().stop()).replace(/^Open http.*\n/, '')
      return results.push({ command, code: 0, shown, output })
    }
    let { code, text } = await shell(command)
    for (let tries = WATCHES.test(command) ? 60 : 0; tries > 0 && steady(text) !== steady(shown); tries--)
      ({ code, text } = await setTimeout(500).then(() => shell(command)))
    results.push({ command, code, shown, output: text })
  }

  for (const command of demo.suggested) await play(command)
  for (const [, enter, language, text] of guide.matchAll(/<!-- (enter) -->|^```(\w*)\n([^]*?)^```/gm)) {
    if (enter) await demo.enter()
    else if (language === 'crontab') results.push(await playCrontab(demo, text))
    else if (language === 'console') {
      for (const [, command, shown] of text.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm))
        await play(command, shown)
    } else {
      const [, name] = /^(?:\/\/|#|--|<!--) (\S+\.\w+)\b/.exec(text)
      writeFileSync(join(cwd, name), text)
      if (language === 'html')
        await openPage(
          `file://${join(cwd, name)}?gateway=${(await shell('printf %s $STAR_LITE_GATEWAY')).text}`,
        )
      else
        assert(
          guide.split('\n').some((line) => line.startsWith('$ ') && line.includes(name)),
          `no command runs ${name}`,
        )
    }
  }
  assert.equal(jobs.length, 0, 'the guide leaves a job running')
  return results
}

// Plays docs/guide.md against the demo, as a reader would.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import { inspectFolder } from '../../src/index.ts'
import { ROOT } from './command.js'
import { startPostgres } from './postgres.js'
import { freePort, run, startProcess, temporaryFolder, until } from './system.js'

const STEP =
  /<!-- (enter) -->|```(?:js|sh|sql)\n((?:\/\/|#|--) (\S+)\n[^]*?)```|^\$ (.*)\n((?:(?!\$ |```).*\n)*)/gm

const PORT = /\b(3001|3002|2480)\b/g

/** Resolves once the run's backfill has ended. */
async function startFollowing(args, cwd, command) {
  const child = spawn('bash', args, { cwd, stdio: 'ignore' })
  const exited = once(child, 'exit')
  const states = async () =>
    (await inspectFolder(join(cwd, command.split(' ')[2])).catch(() => {}))?.accounts ?? []
  await until(async () => (await states()).filter(({ records }) => records > 0).length === 3, 60_000)
  return { stop: () => (child.kill(), exited) }
}

export function installIn(cwd) {
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(ROOT, join(cwd, 'node_modules/star-lite-gateway'))
  for (const name of ['fastify', '@types', '@atproto'])
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name))
}

/** Gives each command with the output that the guide shows, and the one that it had. */
export async function playGuide() {
  const { path: cwd, stop } = temporaryFolder()
  installIn(cwd)
  const demoPort = await freePort()
  const ports = { 3001: await freePort(), 3002: await freePort(), 2480: await freePort() }
  const demo = spawn(process.execPath, [`${ROOT}scripts/demo.js`], {
    env: { ...process.env, STAR_LITE_PORT: demoPort },
  })
  const servers = [{ stop: () => (demo.kill(), once(demo, 'exit')) }, { stop }]
  let said = ''
  demo.stdout.on('data', (data) => (said += data))
  try {
    const postgres = await startPostgres()
    servers.unshift(postgres)
    await until(() => said.includes('Serving'), 100_000)
    await until(() => /^Live: .* \d+ ms after it was posted/m.test(said))
    const pasted = said.match(/^ {2}(export|star-lite\(\)) .*/gm).join('\n')
    const results = []
    const shell = (line) =>
      run('bash', ['-c', `exec 2>&1; set -o pipefail\n${line}`], { cwd, env: postgres.env })
    for (const command of said.match(/(?<=^ {2})(curl|star-lite) .*/gm)) {
      const { code, text } = await shell(`${pasted}\n${command}`)
      results.push({ command, code, output: text })
    }
    for (const [, enter, script, name, command, shown] of readFileSync(
      `${ROOT}docs/guide.md`,
      'utf8',
    ).matchAll(STEP)) {
      const line = `${pasted}\n${command?.replace(PORT, (shown) => ports[shown]).replace('npx node', `'${process.execPath}' --no-warnings`)}`
      if (script) writeFileSync(join(cwd, name), script)
      else if (enter) {
        said = ''
        demo.stdin.write('\n')
        await until(() => said.includes('Posted'), 60_000)
      } else if (command.endsWith('&')) {
        const args = ['-c', line.replace("{ '", "{ exec '").slice(0, -1)]
        const port = ports[command.match(PORT)?.[0]]
        servers.unshift(
          await (port ? startProcess('bash', args, port, { cwd }) : startFollowing(args, cwd, command)),
        )
      } else {
        if (command.startsWith('tail')) await setTimeout(1000)
        const { code, text } = await shell(line)
        results.push({ command, code, shown, output: text.replaceAll(ports[3001], '3001') })
      }
    }
    return results
  } finally {
    for (const server of servers) await server.stop()
  }
}

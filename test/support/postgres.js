// A PostgreSQL server of a test's own, which listens only on a socket in a temporary folder.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { findProgram, run, temporaryFolder, until } from './system.js'

/** Debian keeps the server's programs off the path, in a folder for each version. */
const DEBIAN = '/usr/lib/postgresql'

function serverProgram(name) {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN) : []
  return (
    findProgram(name) ?? versions.map((version) => join(DEBIAN, version, 'bin', name)).findLast(existsSync)
  )
}

/** For `describeWith`, which looks only on the path: `initdb` is named if the server is nowhere to be found. */
export const POSTGRES = serverProgram('initdb') ? ['psql'] : ['psql', 'initdb']

/** The server refuses to run as root. */
function unprivileged() {
  if (process.getuid() !== 0) return {}
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'])))
  return { uid, gid }
}

/** `env` points `psql` at the server, and at none that the user's own settings name. */
export async function startPostgres() {
  const folder = temporaryFolder()
  const data = join(folder.path, 'data')
  const env = {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PG'))),
    PGHOST: folder.path,
    PGPORT: '5432',
    PGUSER: 'test',
    PGDATABASE: 'postgres',
    PSQLRC: '/dev/null',
  }
  const options = { cwd: folder.path, env, ...unprivileged() }
  if (options.uid) chownSync(folder.path, options.uid, options.gid)

  const flags = ['--username=test', '--auth=trust', '--encoding=UTF8', '--no-locale', '--no-sync']
  const { code, stderr } = await run(serverProgram('initdb') ?? 'initdb', [...flags, data], options)
  if (code !== 0) {
    folder.stop()
    throw new Error(`initdb failed: ${stderr}`)
  }
  const server = spawn(serverProgram('postgres'), ['-D', data, '-k', folder.path, '-h', '', '-F'], {
    ...options,
    stdio: 'ignore',
  })
  const exited = once(server, 'exit')
  async function stop() {
    server.kill('SIGINT')
    await exited
    folder.stop()
  }
  try {
    await until(async () => (await run('psql', ['-c', 'SELECT 1'], { env })).code === 0, 60_000)
  } catch (error) {
    await stop()
    throw error
  }
  return { env, stop }
}

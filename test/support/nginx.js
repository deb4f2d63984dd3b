import { chmodSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { findProgram, startProcess, temporaryFolder } from './system.js'

/** nginx in the foreground, with all its files in a folder of its own. */
export async function startNginx(config, port, files = {}) {
  const folder = temporaryFolder()
  // Started as root, its workers run as another user.
  chmodSync(folder.path, 0o755)
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (use) => `${use}_temp_path ${use};`,
  )
  const main = config.replace('http {', `http { access_log off; ${temporary.join(' ')}`)
  for (const [name, content] of Object.entries({ ...files, 'nginx.conf': main })) {
    writeFileSync(join(folder.path, name), content)
  }
  const args = [
    '-p',
    `${folder.path}/`,
    '-c',
    'nginx.conf',
    '-e',
    'stderr',
    '-g',
    'daemon off; pid nginx.pid; error_log stderr;',
  ]
  // Under the soft limit on open files that Docker gives.
  const nginx = await startProcess(
    'sh',
    ['-c', 'ulimit -Sn 1024; exec "$@"', 'sh', findProgram('nginx') ?? 'nginx', ...args],
    port,
  )
  return { ...nginx, stop: () => nginx.stop().then(folder.stop) }
}

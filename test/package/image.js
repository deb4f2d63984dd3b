// Builds the real image with podman. No registry is asked: the base is a local stand-in under the name that FROM uses.
import { execFileSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { existsSync, realpathSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { ROOT } from '../support/command.js'
import { findProgram, freePort, run, startProcess, temporaryFolder } from '../support/system.js'

const BASE = 'docker.io/library/node:24-slim'
export const IMAGE = 'localhost/star-lite-gateway:test'
const CA_BUNDLE = '/etc/ssl/certs/ca-certificates.crt'
/** A store of its own, so that the stand-in never takes the place of a real image. */
const STORE = join(tmpdir(), `star-lite-podman-${process.versions.node}`)
const PODMAN = [
  '--root',
  `${STORE}/root`,
  '--runroot',
  `${STORE}/run`,
  '--runtime',
  'runc',
  '--cgroup-manager',
  'cgroupfs',
]
const SANDBOX = ['--network', 'host', '--ulimit', 'nofile=4096:4096', '--ulimit', 'nproc=4096:4096']

export const lacksContainers =
  (process.getuid?.() !== 0 && 'building the image needs root') ||
  (process.env.CI !== 'true' &&
    !['podman', 'runc', 'mmdebstrap'].every((name) => findProgram(name)) &&
    'podman, runc or mmdebstrap is not installed')

export const podman = (...args) => run('podman', [...PODMAN, ...args], { timeout: 900_000 })

async function must(running) {
  const { code, text, stderr } = await running
  if (code !== 0) throw new Error(text.slice(-2000) + stderr.slice(-2000))
}

/** Debian's minbase from this machine's own apt sources, with this Node, npm and the machine's CA bundle. */
async function importBase() {
  const folder = temporaryFolder()
  const tar = join(folder.path, 'base.tar')
  const npm = dirname(dirname(realpathSync(findProgram('npm'))))
  const registry = execFileSync('npm', ['config', 'get', 'registry'], { encoding: 'utf8' }).trim()
  const sources = ['/etc/apt/sources.list', '/etc/apt/sources.list.d/debian.sources'].filter(existsSync)
  const hook = join(folder.path, 'hook.sh')
  writeFileSync(
    hook,
    `set -e
    mkdir -p "$1/usr/local/lib/node_modules" "$1/etc/ssl/certs"
    cp '${process.execPath}' "$1/usr/local/bin/node"
    cp -r '${npm}' "$1/usr/local/lib/node_modules/npm"
    ln -s ../lib/node_modules/npm/bin/npm-cli.js "$1/usr/local/bin/npm"
    cp ${CA_BUNDLE} "$1${CA_BUNDLE}"`,
  )
  try {
    await must(
      run(
        'mmdebstrap',
        [
          '--variant=minbase',
          '--include=libstdc++6,libatomic1',
          `--customize-hook=sh ${hook} "$1"`,
          '',
          tar,
          ...sources,
        ],
        { timeout: 900_000 },
      ),
    )
    const env = [
      'PATH=/usr/local/bin:/usr/bin:/bin',
      `NODE_EXTRA_CA_CERTS=${CA_BUNDLE}`,
      `npm_config_registry=${registry}`,
    ]
    await must(podman('import', ...env.flatMap((each) => ['--change', `ENV ${each}`]), tar, BASE))
  } finally {
    folder.stop()
  }
}

export async function buildImage() {
  if ((await podman('image', 'exists', BASE)).code !== 0) await importBase()
  await must(podman('build', '--format', 'docker', '--pull-never', '--layers', ...SANDBOX, '-t', IMAGE, ROOT))
}

/** The image with a read-only root, listening on loopback. */
export async function startContainer(plcUrl, flags = []) {
  const [name, port] = [`star-lite-${randomUUID()}`, await freePort()]
  const env = {
    HOST: '127.0.0.1',
    PORT: port,
    PLC_URL: plcUrl,
    ALLOW_PRIVATE_UPSTREAMS: true,
    UPSTREAM_CONCURRENCY: 128,
    LOG_LEVEL: 'warn',
  }
  const variables = Object.entries(env).flatMap(([key, value]) => ['-e', `STAR_LITE_${key}=${value}`])
  const args = [
    'run',
    '--name',
    name,
    '--read-only',
    '--read-only-tmpfs=false',
    ...SANDBOX,
    ...variables,
    ...flags,
    IMAGE,
  ]
  const server = await startProcess('podman', [...PODMAN, ...args], port)
  const inspect = async () => JSON.parse((await podman('inspect', name)).text)[0].State
  return { ...server, name, inspect, stop: () => podman('rm', '--force', '--volumes', '--time', '0', name) }
}

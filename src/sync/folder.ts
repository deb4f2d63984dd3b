import { hash } from 'node:crypto'
import { once } from 'node:events'
import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { opendir } from 'node:fs/promises'
import { createServer, type Server } from 'node:net'
import { join } from 'node:path'
import { codeOf } from '../errors.ts'
import { type Target, targetOf } from '../files/output-file.ts'
import { savedRepoAt } from '../files/saved-repo.ts'
import { isTemporaryName, temporaryName } from '../files/spill.ts'
import { quote } from '../format/bytes/text.ts'
import { FORMATS, partLabel } from '../format/codecs/formats.ts'
import { ArgumentError } from '../format/errors.ts'

/** Holds what is under way, and notes on inactive accounts. It is removed when it is empty. */
const WORK = '.star-lite'
const NEXT = '.next'
const INACTIVE = '.inactive'
const PLAIN = /^did-plc-([a-z2-7]{24})(?=[._])/

/** Lower case, with no character that Windows bars. Any DID but a usual did:plc gets its hash too, so that none share a name. */
function stemOf(did: string): string {
  const readable = did.toLowerCase().replace(/%3a|[^a-z0-9.-]/g, '-')
  return /^did:plc:[a-z2-7]{24}$/.test(did)
    ? readable
    : `${readable.slice(0, 100)}-${hash('sha256', did).slice(0, 32)}`
}

async function* namesIn(path: string): AsyncGenerator<string, void> {
  if (existsSync(path)) for await (const { name } of await opendir(path, { bufferSize: 256 })) yield name
}

/** The lock is a socket that is named for the folder, so the system frees it however the process ends. */
async function lock(path: string): Promise<Server> {
  const { dev, ino } = statSync(path, { bigint: true })
  const name = `star-lite-sync-${dev}-${ino}`
  const address = { linux: { path: `\0${name}` }, win32: { path: `\\\\?\\pipe\\${name}` } }[
    process.platform as string
  ] ?? {
    host: '127.0.0.1',
    port: 20_000 + (parseInt(hash('sha256', name).slice(0, 8), 16) % 12_000),
  }
  const server = createServer((socket) => socket.destroy())
    .listen(address)
    .unref()
  await once(server, 'listening').catch((cause: unknown) => {
    throw codeOf(cause) === 'EADDRINUSE'
      ? new Error(`another sync is running in ${quote(path)}`, { cause })
      : cause
  })
  return server
}

/**
 * A folder with a file for each account. A new version is written beside the old one as its `next`, and takes its
 * place only once its changes have been handed over. So a run that is killed between the two can hand them over again.
 */
export class SyncFolder {
  readonly path: string
  readonly target: Target
  readonly #ending: string
  readonly #work: string
  #lock: Server | undefined

  constructor(path: string, collections: string[]) {
    this.path = path
    this.#work = join(path, WORK)
    // A slice as STAR-lite has no signature.
    this.target = targetOf(collections.length > 0 ? '.star.zst' : '.star-lite.zst')
    this.#ending = `${partLabel(collections).toLowerCase()}.${FORMATS[this.target.format].extension}.zst`
  }

  async open(): Promise<void> {
    mkdirSync(this.path, { recursive: true })
    this.#lock = await lock(this.path)
    mkdirSync(this.#work, { recursive: true })
    await this.#clearTemporaryFiles()
  }

  async close(): Promise<void> {
    if (!this.#lock) return
    try {
      await this.#clearTemporaryFiles()
      rmdirSync(this.#work)
    } catch {
      // It holds what the next run needs.
    }
    await once(this.#lock.close(), 'close')
  }

  fileOf(did: string): string {
    return join(this.path, stemOf(did) + this.#ending)
  }

  nextOf(did: string): string {
    return this.#workFile(did, NEXT)
  }

  temporaryFile(): string {
    return join(this.#work, `.${temporaryName()}`)
  }

  /** The accounts whose next version a run left waiting. */
  interrupted(): AsyncGenerator<string, void> {
    return this.#accountsIn(this.#work, NEXT)
  }

  /** The accounts that have a file here. Throws if there are none, but files that were made with other collections. */
  async *accounts(): AsyncGenerator<string, void> {
    let found = false
    for await (const did of this.#accountsIn(this.path, '')) {
      found = true
      yield did
    }
    for await (const name of found ? [] : namesIn(this.path)) {
      if (!/^did-[^@]*\.star(-lite)?\.zst$/.test(name) || name.endsWith(this.#ending)) continue
      throw new ArgumentError(
        `${quote(this.path)} holds files such as ${quote(name)}: give the same --collection flags that made them`,
      )
    }
  }

  /** Ends an update: the next version, if there is one, becomes the file. */
  settle(did: string): void {
    if (existsSync(this.nextOf(did))) renameSync(this.nextOf(did), this.fileOf(did))
    rmSync(this.#workFile(did, INACTIVE), { force: true })
  }

  /** The status under which the account's file was kept, if it has not been active since. */
  inactiveStatus(did: string): string | undefined {
    const path = this.#workFile(did, INACTIVE)
    return existsSync(path) ? readFileSync(path, 'utf8') : undefined
  }

  /** An empty status means that the account's going has yet to be handed over. */
  noteInactive(did: string, status: string): void {
    writeFileSync(this.#workFile(did, INACTIVE), status)
  }

  prune(did: string): void {
    for (const path of [this.fileOf(did), this.#workFile(did, INACTIVE)]) rmSync(path, { force: true })
  }

  #workFile(did: string, suffix: string): string {
    return join(this.#work, stemOf(did) + this.#ending + suffix)
  }

  /** A file is ours if it has the very name that its account's would. */
  async *#accountsIn(folder: string, suffix: string): AsyncGenerator<string, void> {
    for await (const name of namesIn(folder)) {
      if (!name.startsWith('did-') || !name.endsWith(this.#ending + suffix)) continue
      const id = PLAIN.exec(name)?.[1]
      const did = id ? `did:plc:${id}` : (await savedRepoAt(join(folder, name), {}))?.commit.did
      if (did !== undefined && name === stemOf(did) + this.#ending + suffix) yield did
    }
  }

  async #clearTemporaryFiles(): Promise<void> {
    for await (const name of namesIn(this.#work)) {
      if (isTemporaryName(name.slice(1))) rmSync(join(this.#work, name), { force: true })
    }
  }
}

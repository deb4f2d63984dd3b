// The file that `--block` names: DIDs and hosts, one to a line, with `#` for comments.
import { readFileSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { hostOf, type Identity } from '../../format/account/did-document.ts'
import { isDid, parseAccount } from '../../format/account/parse.ts'
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError, messageOf } from '../../format/errors.ts'
import { type Cancel, every } from '../../runtime/clock.ts'

const READ_EVERY = 500
/** No more of a file's bad lines are reported. */
const MAX_FAULTS = 10
/** A name with a dot in it, localhost or an IPv6 address, with any port, and perhaps written as a URL. */
const HOST = /^(?:https?:\/\/)?((?:[a-z0-9-]+(?:\.[a-z0-9-]+)+|localhost|\[[0-9a-f:]+\])(?::\d{1,5})?)\/?$/i
const PLC_DID = /^did:plc:[a-z2-7]{24}$/

/** What has been added to the list or taken off it. Each entry is a DID or a host. */
export interface BlockChange {
  added: string[]
  removed: string[]
}

export interface BlockListOptions {
  /** What was blocked when the list was last read, if that is known. */
  earlier: string[]
  warn(this: void, message: string): void
}

/** Undefined for a line that is neither. A did:plc of the wrong length is a slip that would block no one. */
function entryOf(line: string): string | undefined {
  const host = HOST.exec(line)?.[1]
  if (host !== undefined) return URL.parse(`https://${host}`)?.host
  try {
    const account = parseAccount(line)
    return isDid(account) && (PLC_DID.test(account) || account.startsWith('did:web:')) ? account : undefined
  } catch {
    return undefined
  }
}

export class BlockList {
  #entries: Set<string>
  readonly #path: string
  readonly #listeners = new Set<() => void>()
  readonly #warn: BlockListOptions['warn']
  /** What the file held at the last look, or why it could not be read. */
  #last: { text?: string; fault?: string; isApplied?: boolean } = {}
  #stopWatching: Cancel | undefined

  /** Throws if the file cannot be read. */
  constructor(path: string, { earlier, warn }: BlockListOptions) {
    this.#path = path
    this.#warn = warn
    this.#entries = new Set(earlier)
    let text: string
    try {
      text = readFileSync(path, 'utf8')
    } catch (error) {
      throw new ArgumentError(`the block list ${quote(path)} cannot be read: ${messageOf(error)}`)
    }
    this.#apply(text)
  }

  get entries(): string[] {
    return [...this.#entries]
  }

  /** A line that has no port stands for every port. */
  hasHost(host: string): boolean {
    return this.#entries.has(host) || this.#entries.has(host.replace(/\.?(:\d+)?$/, ''))
  }

  has(identity: Identity): boolean {
    return this.#entries.has(identity.did) || (identity.pds !== undefined && this.hasHost(hostOf(identity)))
  }

  /** Calls back after each change, until the signal aborts or this is closed. */
  watch(onChange: () => void, signal?: AbortSignal): void {
    this.#listeners.add(onChange)
    signal?.addEventListener('abort', () => this.#listeners.delete(onChange), { once: true })
    let looking: Promise<void> | undefined
    this.#stopWatching ??= every(
      READ_EVERY,
      () => void (looking ??= this.#look().finally(() => (looking = undefined))),
    )
  }

  close(): void {
    this.#stopWatching?.()
    this.#stopWatching = undefined
  }

  /** A text counts once two looks have seen it, since a file that is being rewritten is empty or cut short at first. */
  async #look(): Promise<void> {
    const now = await readFile(this.#path, 'utf8').then(
      (text) => ({ text, fault: undefined }),
      (error: unknown) => ({ text: undefined, fault: messageOf(error) }),
    )
    const last = this.#last
    if (now.text !== last.text || now.fault !== last.fault) return void (this.#last = now)
    if (last.isApplied || !this.#stopWatching) return
    last.isApplied = true
    if (now.text === undefined)
      return this.#warn(
        `the block list ${quote(this.#path)} cannot be read, so it stays as it was: ${now.fault}`,
      )
    this.#apply(now.text)
    for (const listener of this.#listeners) listener()
  }

  /** A bad line may be an entry with a slip in it, so a file that has one only adds to the list. */
  #apply(text: string): void {
    const entries = new Set<string>()
    let faults = 0
    for (const [index, whole] of text.split(/\r\n?|\n/).entries()) {
      const line = whole.replace(/#.*/, '').trim()
      const entry = line === '' ? undefined : entryOf(line)
      if (entry !== undefined) entries.add(entry)
      else if (line !== '' && ++faults <= MAX_FAULTS)
        this.#warn(
          `line ${index + 1} of the block list ${quote(this.#path)} is neither a DID nor a host: ${quote(line, 100)}. Nothing is unblocked until that is mended`,
        )
    }
    this.#entries = faults > 0 ? new Set([...this.#entries, ...entries]) : entries
    this.#last = { text, isApplied: true }
  }
}

export function changeBetween(earlier: string[], later: string[]): BlockChange {
  const [before, after] = [new Set(earlier), new Set(later)]
  return {
    added: later.filter((each) => !before.has(each)),
    removed: earlier.filter((each) => !after.has(each)),
  }
}

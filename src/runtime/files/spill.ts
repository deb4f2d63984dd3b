import { randomUUID } from 'node:crypto'
import { closeSync, mkdirSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { DEFAULT_MEMORY_BUDGET, Scratch, type SpillFile } from '../../format/spill/scratch.ts'

const TEMPORARY_NAME = /^star-lite-[0-9a-f]{32}\.tmp$/

export function temporaryName(): string {
  return `star-lite-${randomUUID().replaceAll('-', '')}.tmp`
}

export function isTemporaryName(name: string): boolean {
  return TEMPORARY_NAME.test(name)
}

/** The file has no name once it is open, so not even SIGKILL leaves it behind. */
export function openSpillFile(directory: string): SpillFile {
  mkdirSync(directory, { recursive: true })
  const path = join(directory, temporaryName())
  const fd = openSync(path, 'wx+', 0o600)
  unlinkSync(path)
  return {
    write(bytes, position) {
      for (let done = 0; done < bytes.length;) {
        done += writeSync(fd, bytes, done, bytes.length - done, position + done)
      }
    },
    read(into, at, length, position) {
      if (readSync(fd, into, at, length, position) !== length) throw new Error('a spill file was cut short')
    },
    close: () => closeSync(fd),
  }
}

export function spillingScratch(directory: string, budget = DEFAULT_MEMORY_BUDGET): Scratch {
  return new Scratch(budget, () => openSpillFile(directory))
}

import { randomUUID } from 'node:crypto'
import { closeSync, constants, mkdirSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { DEFAULT_MEMORY_BUDGET, Scratch, type SpillFile } from '../../format/spill/scratch.ts'

const TEMPORARY_NAME = /^star-lite-[0-9a-f]{32}\.tmp$/
/** Noting the time of each read would add 7% to its cost. Only Linux can leave that out. */
const SPILL_FLAGS = constants.O_RDWR | constants.O_CREAT | constants.O_EXCL | (constants.O_NOATIME ?? 0)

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
  const fd = openSync(path, SPILL_FLAGS, 0o600)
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

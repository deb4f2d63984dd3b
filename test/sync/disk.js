// Counts a run's writes to the disk, so that it can be killed, or meet a full disk, between any two of them.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { DatabaseSync } from 'node:sqlite'

const NEEDS_ROOM = ['writeFileSync', 'linkSync', 'mkdirSync']
const WRITES = [...NEEDS_ROOM, 'renameSync', 'rmSync']

/** `onWrite` is called before each write, and returns true to have the disk be full. Returns the way back. */
export function watchDisk(onWrite) {
  const real = { ...fs, exec: DatabaseSync.prototype.exec }
  for (const name of WRITES) {
    fs[name] = (...args) => {
      if (onWrite() && NEEDS_ROOM.includes(name)) throw diskFull()
      return real[name](...args)
    }
  }
  DatabaseSync.prototype.exec = function (sql) {
    if (/COMMIT$/.test(sql) && onWrite())
      throw Object.assign(new Error('database or disk is full'), { errcode: 13 })
    return real.exec.call(this, sql)
  }
  syncBuiltinESMExports()
  return () => {
    for (const name of WRITES) fs[name] = real[name]
    DatabaseSync.prototype.exec = real.exec
    syncBuiltinESMExports()
  }
}

export function diskFull() {
  return Object.assign(new Error('no space left on device'), { code: 'ENOSPC', syscall: 'write' })
}

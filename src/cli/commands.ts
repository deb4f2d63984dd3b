import type { Command } from './command.ts'
import { backup } from './backup.ts'
import { cat } from './cat.ts'
import { convert } from './convert.ts'
import { diff } from './diff.ts'
import { get } from './get.ts'
import { inspect } from './inspect.ts'
import { serve } from './serve.ts'
import { sync } from './sync.ts'
import { verify } from './verify.ts'
import { view } from './view.ts'

/** In the order of `--help`. */
export const COMMANDS = new Map<string, Command>(
  Object.entries({ serve, get, sync, backup, view, convert, verify, inspect, cat, diff }),
)

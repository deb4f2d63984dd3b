import { join } from 'node:path'
import { defineConfig } from 'vitest/config'

/** `npm run test:long` runs these, so that `npm test` stays quick. */
const LONG = [
  'test/cli/{field-cases,sync}.test.js',
  'test/docs/{databases,guide}.test.js',
  'test/fuzz/*.test.js',
  'test/gateway/{concurrent,field-cases,following,following-at-scale,hostile,memory,model,patching,patching-at-scale,process,segments,standing,streaming}.test.js',
  'test/gateway/fleet/*.test.js',
  'test/net/namespace/*.test.js',
  'test/store/cache/*.test.js',
  'test/store/folder/*.test.js',
  'test/sync/*.test.js',
  'test/sync/backup/{commands,reference}.test.js',
  'test/sync/live/*.test.js',
  'test/sync/tap/*.test.js',
  'test/web/*.test.js',
]
const SUITES = {
  long: { include: LONG, maxWorkers: 2 },
  // These install from the npm registry and rebuild dist/, so they run apart from the rest.
  package: { include: ['test/package/*.test.js'], testTimeout: 1_200_000, fileParallelism: false },
}

// Most of a short test is the start of a thread or a process, which Node's cache of compiled code shortens.
process.env.NODE_COMPILE_CACHE ??= join(import.meta.dirname, 'node_modules/.cache/star-lite/compiled')

export default defineConfig(({ mode }) => ({
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Node runs the TypeScript itself, as it does in the worker threads, so the tests see no transformed code.
    experimental: { viteModuleRunner: false, nodeLoader: false },
    ...(SUITES[mode] ?? {
      include: ['test/**/*.test.js'],
      exclude: ['test/package/**', ...LONG],
      maxWorkers: 3,
    }),
  },
}))

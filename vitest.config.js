import { globSync } from 'node:fs'
import { join } from 'node:path'
import { defineConfig } from 'vitest/config'
import { BaseSequencer } from 'vitest/node'

/** `npm run test:long` runs these, so that `npm test` stays quick. */
const LONG = [
  'test/cli/{field-cases,sync}.test.js',
  'test/docs/{databases,guide,readme}.test.js',
  'test/fuzz/*.test.js',
  'test/gateway/{concurrent,field-cases,following,following-at-scale,following-restarts,hostile,memory,model,patching,patching-at-scale,process,records,segments,standing,streaming}.test.js',
  'test/gateway/{fleet,mirror,viewer}/*.test.js',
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
  quick: { include: ['test/**/*.test.js'], exclude: ['test/{package,peers}/**', ...LONG], maxWorkers: 3 },
  // A test with half a minute of work takes several times that while other files share its cores.
  long: { include: LONG, testTimeout: 300_000, maxWorkers: 4 },
  // These install from the npm registry and build an image, so they run apart from the rest.
  package: { include: ['test/package/*.test.js'], testTimeout: 1_200_000, fileParallelism: false },
  // The first run builds Tap and the crate.
  peers: { include: ['test/peers/*.test.js'], hookTimeout: 1_800_000, maxWorkers: 2 },
}

/**
 * These get a process of their own, as they move the system's clock, measure their process, or use a module that
 * belongs to one file. The others take turns in a few processes, which saves a second or more of imports for each.
 */
const APART = [
  'test/gateway/{concurrent,memory}.test.js',
  'test/net/upstream/clock-jumps.test.js',
  'test/sync/backup/kept.test.js',
  'test/sync/live/behind.test.js',
  'test/sync/model*.test.js',
]

/** These start first, so that none is left to run alone at the end. Vitest would take them for quick, as they are short. */
const SLOWEST = [
  'test/gateway/following-at-scale.test.js',
  'test/gateway/patching-at-scale.test.js',
  'test/docs/guide.test.js',
  'test/sync/backup/reference.test.js',
  'test/gateway/streaming.test.js',
  'test/sync/at-scale.test.js',
  'test/net/namespace/network.test.js',
  'test/fuzz/fuzz.test.js',
  'test/gateway/process.test.js',
  'test/gateway/hostile.test.js',
  'test/sync/reference-limits.test.js',
  'test/engine/simulation.test.js',
  'test/cli/pipes.test.js',
]

class SlowestFirst extends BaseSequencer {
  async sort(files) {
    const rankOf = ({ moduleId }) => {
      const rank = SLOWEST.findIndex((path) => moduleId.endsWith(path))
      return rank < 0 ? SLOWEST.length : rank
    }
    return (await super.sort(files)).sort((a, b) => rankOf(a) - rankOf(b))
  }
}

// Most of a short test is the start of a thread or a process, which Node's cache of compiled code shortens.
process.env.NODE_COMPILE_CACHE ??= join(import.meta.dirname, 'node_modules/.cache/star-lite/compiled')

export default defineConfig(({ mode }) => {
  const { include, exclude = [], ...settings } = SUITES[mode] ?? SUITES.quick
  const filesOf = (patterns) => globSync(patterns, { cwd: import.meta.dirname })
  const [excluded, apart] = [filesOf(exclude), filesOf(APART)]
  const files = filesOf(include).filter((file) => !excluded.includes(file))
  const project = (name, isolate) => ({
    extends: true,
    test: { name, isolate, include: files.filter((file) => apart.includes(file) === isolate) },
  })
  return {
    test: {
      testTimeout: 120_000,
      hookTimeout: 120_000,
      sequence: { sequencer: SlowestFirst },
      // Node runs the TypeScript itself, so the tests see no transformed code.
      experimental: { viteModuleRunner: false, nodeLoader: false },
      ...settings,
      projects: [project('together', false), project('apart', true)],
    },
  }
})

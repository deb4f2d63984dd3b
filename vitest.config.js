import { defineConfig } from 'vitest/config'

/** `npm run test:long` runs these, so that `npm test` stays quick. */
const LONG = [
  'test/{browser,fleet,fuzz,live,long,network,sync}/*.test.js',
  'test/cli/{field-cases,sync}.test.js',
  'test/gateway/{cache,catalog,concurrent,field-cases,following,hostile,memory,model,patching,process,standing,streaming}.test.js',
]
const SUITES = {
  long: { include: LONG, maxWorkers: 2 },
  // These install from the npm registry and rebuild dist/, so they run apart from the rest.
  package: { include: ['test/package/*.test.js'], testTimeout: 1_200_000, fileParallelism: false },
}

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

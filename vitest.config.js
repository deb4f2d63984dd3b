import { defineConfig } from 'vitest/config'

export default defineConfig(({ mode }) => ({
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Node runs the TypeScript itself, as it does in the worker threads, so the tests see no transformed code.
    experimental: { viteModuleRunner: false, nodeLoader: false },
    // The package tests install from the npm registry and rebuild dist/, so they run apart from the rest.
    ...(mode === 'package'
      ? { include: ['test/package/*.test.js'], testTimeout: 1_200_000, fileParallelism: false }
      : { include: ['test/**/*.test.js'], exclude: ['test/package/**'] }),
  },
}))

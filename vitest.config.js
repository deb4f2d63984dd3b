import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Node runs the TypeScript itself, as it does in the worker threads, so the tests see no transformed code.
    experimental: { viteModuleRunner: false, nodeLoader: false },
  },
})

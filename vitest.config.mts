import { defineConfig } from 'vitest/config'

// Timeouts only stop a hung test. No test passes or fails by how long it takes.
const onServers = { testTimeout: 120_000, hookTimeout: 120_000 }

export default defineConfig({
  test: {
    globalSetup: 'test/support/build.ts',
    maxWorkers: 2,
    projects: [
      { test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: 120_000 } },
      {
        test: { name: 'cluster', include: ['test/cluster/**/*.test.ts', 'examples/*.test.ts'], ...onServers },
      },
      { test: { name: 'containers', include: ['test/containers/**/*.test.ts'], ...onServers } },
      { test: { name: 'services', include: ['test/services/**/*.test.ts'], ...onServers } },
      { test: { name: 'browser', include: ['test/browser/**/*.test.ts'], ...onServers } },
      { test: { name: 'package', include: ['test/package/**/*.test.ts'], ...onServers } },
    ],
  },
})

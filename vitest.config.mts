import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

// Timeouts only stop a hung test. No test passes or fails by how long it takes.
const onServers = { testTimeout: 120_000, hookTimeout: 120_000 }

// Of the tests on clusters, `npm test` runs these folders. Any other folder is slow, and so is any *.slow.test.ts.
const quick = 'test/cluster/{integrations,observability,router,sql,wire}/**/!(*.slow).test.ts'

const suite = (name: string) => ({ test: { name, include: [`test/${name}/**/*.test.ts`], ...onServers } })

// The parser exists only as the build makes it.
const builtParser = fileURLToPath(new URL('dist/sql/parser-files.js', import.meta.url))
const alias = [{ find: /^.*\/parser-files\.js$/, replacement: builtParser }]

export default defineConfig({
  test: {
    globalSetup: 'test/support/setup.ts',
    maxWorkers: 2,
    projects: [
      { test: { name: 'unit', include: ['test/unit/**/!(*.slow).test.ts'], testTimeout: 120_000 } },
      { test: { name: 'cluster', include: [quick, 'examples/*.test.ts'], ...onServers } },
      { test: { name: 'slow', include: ['test/cluster/**/*.test.ts'], exclude: [quick], ...onServers } },
      // Apart, because no version of Node or PostgreSQL changes it, and so the matrix leaves it out.
      { test: { name: 'simulation', include: ['test/unit/**/*.slow.test.ts'] } },
      ...['containers', 'services', 'libraries', 'schemas', 'browser', 'package'].map(suite),
    ].map(({ test }) => ({ test: { ...test, alias } })),
  },
})

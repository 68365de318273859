import { copyFileSync, existsSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import manifest from '../../package.json'
import { sharedCluster } from '../support/cluster.js'
import { install, newApplication, publishCopy, run } from './support/workspace.js'

const INSTALLING = 900_000
const cluster = sharedCluster({ replicas: 1 })
const directory = mkdtempSync(join(tmpdir(), 'switchyard-package-'))
const tool = (name: string) => resolve('node_modules/.bin', name)
let sources: Awaited<ReturnType<typeof publishCopy>>

beforeAll(async () => void (sources = await publishCopy(directory)), INSTALLING)
afterAll(() => rmSync(directory, { recursive: true, force: true }))

test('publint finds nothing', () => run(directory, tool('publint'), 'run', sources.tarball, '--strict'))

test('attw finds the types under every module resolution', () =>
  run(directory, tool('attw'), sources.tarball))

describe.for(['tarball', 'git'] as const)('installed from %s with no optional peer', (source) => {
  let application: string
  beforeAll(async () => {
    application = newApplication(join(directory, source))
    await install(application, sources[source], 'pg')
    for (const peer of Object.keys(manifest.peerDependenciesMeta))
      expect(existsSync(join(application, 'node_modules', peer)), peer).toBe(false)
  }, INSTALLING)

  test.for(['query.mjs', 'query.cjs'])('%s writes on the primary and reads on a replica', async (file) => {
    expect(await run(application, process.execPath, file)).toBe('node1 node2 read\n')
  })

  test('the command shows the status', async () => {
    const dsns = cluster().nodes.map((node) => node.dsn)
    const output = await run(application, 'node_modules/.bin/pg-switchyard', 'status', '--json', ...dsns)
    expect(JSON.parse(output).nodes).toMatchObject([{ role: 'primary' }, { role: 'replica' }])
  })
})

describe.for(['0.28', '0.29'])('a TypeScript application with Kysely %s', (version) => {
  let application: string
  beforeAll(async () => {
    application = newApplication(join(directory, `kysely-${version}`))
    await install(
      application,
      sources.tarball,
      'pg',
      `kysely@${version}`,
      '@opentelemetry/api',
      '@types/node@20',
    )
  }, INSTALLING)

  test.for([
    ['mts', 'mjs'],
    ['cts', 'cjs'],
  ])('compiles and runs as .%s', async ([source, output]) => {
    copyFileSync(join(application, 'typed.ts'), join(application, `typed.${source}`))
    // No skipLibCheck: the package's own declarations are checked too.
    await run(
      application,
      tool('tsc'),
      '--strict',
      '--module',
      'nodenext',
      '--lib',
      'esnext',
      `typed.${source}`,
    )
    const options = JSON.stringify(cluster().poolOptions())
    expect(await run(application, process.execPath, `typed.${output}`, options)).toBe('replica\n')
  })
})

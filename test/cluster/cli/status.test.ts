import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { ownCluster, readyPool, sharedCluster } from '../../support/cluster.js'
import { named, run, runJson, scratchDirectory } from './command.js'

const cluster = sharedCluster({ replicas: 1 })

function configFile(text: string) {
  const path = join(scratchDirectory(), 'config')
  writeFileSync(path, text)
  return ['--config', path]
}

test('roles are read from the servers, whatever the order', async () => {
  const { code, json } = await runJson(['status', ...named(cluster()).reverse()])
  const { host, port } = cluster().primary
  expect(code).toBe(0)
  expect(json).toMatchObject({ healthy: true, primary: 'node1', nodes: [{ role: 'replica' }, {}] })
  expect(json.nodes[1]).toEqual({
    ...{ name: 'node1', host, port, role: 'primary', health: 'up', inRotation: true },
    ...{ reason: null, detail: null, lagMillis: 0, lagBytes: 0 },
  })
})

test('PG* variables are enough, from the environment or a .env file', async () => {
  const { nodes, primary } = cluster()
  const env = {
    PGHOST: nodes.map(({ host }) => host).join(', '),
    PGPORT: nodes.map(({ port }) => port).join(),
    PGUSER: 'postgres\r',
    PGPASSWORD: new URL(primary.dsn).password,
  }
  const text = Object.entries(env).map(([name, value]) => `${name}=${value}\n`)
  const expected = { code: 0, json: { nodes: [{ role: 'primary' }, { role: 'replica' }] } }
  expect(await runJson(['status'], env)).toMatchObject(expected)
  expect(await runJson(['status', ...configFile(text.join(''))], { PGUSER: 'nobody' })).toMatchObject(
    expected,
  )
})

test('a config file in auto mode does not make status change anything', async () => {
  const config = configFile('{ "version": 1, "failover": { "mode": "auto" } }')
  expect((await run(['status', ...config, ...named(cluster())])).code).toBe(0)
  const { rows } = await cluster()
    .node('node2')
    .query("select current_setting('switchyard.quorum', true) as v")
  expect(rows[0].v).toBeNull()
})

test('it says why a node is out of rotation', async () => {
  const replica = cluster().node('node2')
  await replica.pauseReplay()
  onTestFinished(() => replica.resumeReplay())
  await cluster().primary.query('create table behind ()')
  const config = configFile('{ "version": 1, "maxLagMillis": 200 }')
  const { code, stdout } = await run(['status', ...config, ...named(cluster())])
  expect(code).toBe(3)
  expect(stdout).toMatch(/^node2 +replica +up .* [\d.]+ kB +no, it /m)
})

test('a wrong password is named as the cause, and not shown', async () => {
  const { code, stdout, stderr } = await run(['status', ...named(cluster(), { password: 'hunter2' })])
  expect([code, stdout]).toEqual([3, expect.stringContaining('password authentication failed')])
  expect(stdout + stderr).not.toContain('hunter2')
})

test('an ordinary role sees a standby follow a new primary', async () => {
  const promoted = await ownCluster({ synchronous: true })
  await promoted.primary.query("create role app login password 'app'")
  await (await readyPool(promoted)).switchover({ to: 'node2' })
  const config = configFile('{ "version": 1, "maxLagMillis": 10000 }')
  const { json } = await runJson(['status', ...config, ...named(promoted, { user: 'app', password: 'app' })])
  expect(json.nodes).toMatchObject([{ reason: 'deposed' }, { inRotation: true }, { inRotation: true }])
})

import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { expect, onTestFinished, test } from 'vitest'
import type { RouterEvents } from '../../../src/index.js'
import { PATIENT, failureOf, ownCluster, readyPool, runningOn, sharedCluster } from '../../support/cluster.js'
import { until } from '../../support/until.js'

const cluster = sharedCluster({ synchronous: true })

function listenTo<Name extends keyof RouterEvents>(name: Name) {
  const messages: RouterEvents[Name][] = []
  const listener = (message: unknown) => void messages.push(message as RouterEvents[Name])
  subscribe(`pg-switchyard:${name}`, listener)
  onTestFinished(() => void unsubscribe(`pg-switchyard:${name}`, listener))
  return messages
}

test('publishes routes, without their SQL, from a pool that has no listeners', async () => {
  const pool = await readyPool(cluster(), PATIENT)
  const routes = listenTo('route')
  await pool.query("insert into items (name) values ('secret')")
  await pool.query('select * from items where name = $1', ['secret'])
  expect(routes).toEqual([
    { node: 'node1', role: 'primary', reason: 'write' },
    { node: expect.stringMatching(/node[23]/), role: 'replica', reason: 'read' },
  ])
})

test('publishes a retry', async () => {
  const pool = await readyPool(cluster(), {
    consistency: 'bounded',
    maxLagMillis: Infinity,
    balancer: (nodes) => nodes.find(({ name }) => name === 'node2') ?? nodes[0],
  })
  const retries = listenTo('retry')
  const slow = cluster().node('node2')
  const read = pool.query(
    "select pg_sleep(case current_setting('cluster_name') when 'node2' then 600 end) as interrupted",
  )
  await slow.query('select pg_terminate_backend($1)', [await runningOn(slow, 'interrupted')])
  await read
  expect(retries).toEqual([{ node: 'node2', reason: 'connection-lost', code: '57P01' }])
})

test('publishes the loss of a node and the change of primary', async () => {
  const doomed = await ownCluster({ replicas: 1 })
  await readyPool(doomed)
  const [nodes, primaries] = [listenTo('node'), listenTo('primary')]
  await doomed.primary.kill()
  await until(() => primaries.length === 1)
  await doomed.node('node2').promote()
  await until(() => primaries.length === 2)
  expect(primaries).toEqual([
    { primary: undefined, previous: 'node1' },
    { primary: 'node2', previous: undefined },
  ])
  expect(nodes.find(({ node }) => node.name === 'node1')).toMatchObject({
    previous: { inRotation: true },
    node: { inRotation: false, health: 'down' },
  })
})

test('publishes a refused promotion', async () => {
  const pool = await readyPool(cluster())
  const steps = listenTo('failover')
  const { rule } = await failureOf(pool.failover())
  expect(steps).toContainEqual(expect.objectContaining({ step: 'refused', rule }))
})

test('publishes a warning', async () => {
  const pool = await readyPool(cluster())
  const warnings = listenTo('warning')
  // A listener keeps the warning off the process's standard error.
  pool.on('warning', () => undefined)
  await pool.query("set work_mem = '8MB'")
  expect(warnings).toMatchObject([{ code: 'STATE_ON_POOL' }])
})

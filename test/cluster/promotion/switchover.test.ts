import { readFileSync } from 'node:fs'
import { drizzle } from 'drizzle-orm/node-postgres'
import { sql } from 'drizzle-orm'
import pg from 'pg'
import { expect, test } from 'vitest'
import { failureOf, nodeOf, ownCluster, readyPool } from '../../support/cluster.js'
import { startLoad } from '../../support/load.js'
import { autoRouters, promotedAmong, setting, streamingFrom, successor } from '../../support/promotion.js'

/** A loaded machine can keep a transaction open for longer than the default allows. */
const drainMillis = 20_000

test.for([true, false])(
  'three routers under load see no error, there and back; synchronous: %s',
  async (synchronous) => {
    const cluster = await ownCluster({ synchronous })
    const { pools, pool } = await autoRouters(cluster, 3, { drainMillis })
    const load = await startLoad(pools, { inTransactions: true })
    expect(await pool.switchover({ to: 'node3' })).toMatchObject({
      kind: 'switchover',
      from: 'node1',
      to: 'node3',
    })
    expect(pool.status().primary).toBe('node3')
    await load.progress()
    await cluster.primary.rejoin(cluster.node('node3'))
    await streamingFrom(cluster.node('node3'), ['node1', 'node2'])
    await pools[1]!.switchover({ to: 'node1' })
    await load.verify(cluster.primary)
    expect(load.writeErrors).toEqual([])
    await streamingFrom(cluster.primary, ['node2'])
  },
)

test("a transaction that is open on an ORM's client finishes on the old primary and survives", async () => {
  const cluster = await ownCluster({ settings: { synchronous_commit: 'off' } })
  const pool = await readyPool(cluster, { failover: { drainMillis } })
  let switched: Promise<unknown> | undefined
  await drizzle({ client: pool }).transaction(async (tx) => {
    const draining = new Promise((resolve) =>
      pool.on('failover', ({ step }) => step === 'draining' && resolve(step)),
    )
    switched = pool.switchover({ to: 'node2' })
    await draining
    await tx.execute(sql`insert into items (name) values ('drained')`)
  })
  await switched
  expect((await cluster.node('node2').query("select from items where name = 'drained'")).rowCount).toBe(1)
})

test('a writing transaction that does not end calls the switchover off, and all is as before', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const pool = await readyPool(cluster, { failover: { drainMillis: 100 } })
  await pool.transaction(async (client) => {
    await client.query('update items set qty = 7')
    await expect(pool.switchover()).rejects.toMatchObject({
      code: 'PROMOTION_REFUSED',
      rule: 'drain-timeout',
    })
  })
  expect(await promotedAmong(cluster.replicas)).toEqual([])
  expect((await pool.query('update items set qty = 8 where qty = 7')).rowCount).toBe(2)
  expect(await nodeOf(pool.primary)).toBe('node1')
})

test('it goes ahead with one standby down, or paused', async () => {
  const cluster = await ownCluster({ replicas: 3, synchronous: true })
  const pool = await readyPool(cluster)
  await cluster.node('node2').stop()
  await cluster.node('node3').pauseReplay()
  await pool.query('update items set qty = 1')
  expect(await pool.switchover()).toMatchObject({ to: 'node4' })
  expect((await pool.query('update items set qty = 2')).rowCount).toBe(2)
  await cluster.node('node3').resumeReplay()
  await streamingFrom(cluster.node('node4'), ['node3'])
})

test('the privileges that the docs list are enough, and a missing one is named', async () => {
  const cluster = await ownCluster({ synchronous: true, slots: true })
  const grants = /```sql\n(create role switchyard.*?)```/s.exec(readFileSync('docs/failover.md', 'utf8'))![1]!
  await cluster.primary.query(
    "create role app login password 'app'; grant all on all tables in schema public to app; grant all on schema public to app",
  )
  const [primary, ...replicas] = cluster.nodes.map((node) => ({
    name: node.name,
    connectionString: node.dsnFor({ user: 'app', password: 'app' }),
  }))
  await cluster.caughtUp()
  const plain = await readyPool(cluster, { primary: primary!, replicas })
  const lacking = cluster.version < 15 ? /superuser/ : /lacks .*pg_promote.*primary_conninfo/
  await expect(plain.switchover()).rejects.toMatchObject({
    rule: 'privileges',
    message: expect.stringMatching(lacking),
  })

  await cluster.primary.query(
    cluster.version < 15 ? "create role switchyard superuser login password 'change me'" : grants,
  )
  await cluster.caughtUp()
  const failover = { admin: { user: 'switchyard', password: 'change me' }, drainMillis }
  const { pools, pool, seen } = await autoRouters(cluster, 1, failover, { primary: primary!, replicas })
  const load = await startLoad(pools)
  await cluster.primary.kill()
  const second = await successor(cluster)
  await cluster.primary.start()
  await seen('fenced')
  await cluster.primary.rejoin(second)
  await seen('quorum-changed')
  await pool.switchover({ to: 'node1' })
  await load.verify(cluster.primary)
  expect(await setting(second, 'default_transaction_read_only')).toBe('on')
})

test('a transaction that has only read is ended, so that it cannot commit a write later', async () => {
  const cluster = await ownCluster({ settings: { synchronous_commit: 'local' } })
  const client = new pg.Client({ connectionString: cluster.primary.dsn }).on('error', () => undefined)
  await client.connect()
  await client.query('begin; select 1')
  const pool = await readyPool(cluster, { failover: { drainMillis: 100 } })
  const late = new Promise((resolve) => {
    pool.on(
      'failover',
      ({ step }) => step === 'detached' && resolve(failureOf(client.query('delete from items; commit'))),
    )
  })
  await pool.switchover()
  expect(await late).toBeInstanceOf(Error)
})

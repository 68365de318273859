import { expect, test } from 'vitest'
import { failureOf, newPool, ownCluster, readyPool, record, statusOf } from '../../support/cluster.js'
import { autoRouters, promotedAmong, successor } from '../../support/promotion.js'
import { until } from '../../support/until.js'

test('an asynchronous cluster hears at start-up that it will not be promoted, and is not', async () => {
  const cluster = await ownCluster()
  const { events, seen } = await autoRouters(cluster, 1)
  expect(events).toEqual([{ step: 'warning', message: expect.stringContaining('allowDataLoss') }])
  await cluster.primary.kill()
  await seen('asynchronous')
  expect(await promotedAmong(cluster.replicas)).toEqual([])
})

test('with allowDataLoss it promotes within the limit, reports the loss, and fences the old primary', async () => {
  const cluster = await ownCluster()
  const strict = await autoRouters(cluster, 1, { allowDataLoss: { maxBytes: 1000 } })
  const lenient = await readyPool(cluster, { failover: { allowDataLoss: { maxBytes: 1e8 } } })
  await Promise.all(cluster.replicas.map((node) => node.cutReplication()))
  await cluster.primary.query('create table doomed as select generate_series(1, 10000)')
  await until(() => [strict.pool, lenient].every((pool) => statusOf(pool, 'node2').lagBytes! > 500_000))
  await cluster.primary.kill()
  await strict.seen('data-loss-limit')
  const blind = newPool({ ...cluster.poolOptions(), failover: { allowDataLoss: { maxBytes: 1e8 } } })
  await expect(blind.failover()).rejects.toMatchObject({
    rule: 'data-loss-limit',
    message: expect.stringContaining('never saw'),
  })

  const report = await lenient.failover()
  expect(report.dataLoss!.knownBytes).toBeGreaterThan(500_000)
  await cluster.primary.start()
  await strict.seen('fenced')
  await expect(cluster.primary.query('delete from items')).rejects.toMatchObject({ code: '25006' })
})

test.for([true, 'ANY 1 (*)'])(
  'a standby that the router was not told of is named, with quorum %s',
  async (synchronous) => {
    const cluster = await ownCluster({ replicas: 3, synchronous })
    const { events, seen } = await autoRouters(
      cluster,
      1,
      {},
      { replicas: cluster.poolOptions().replicas.slice(0, 2) },
    )
    expect(events).toEqual([{ step: 'warning', message: expect.stringContaining('"node4"') }])
    await cluster.primary.kill()
    expect((await seen('quorum')).message).toContain('"node4"')
    expect(await promotedAmong(cluster.replicas)).toEqual([])
  },
)

test('a router that starts after the primary died promotes only if the quorum was recorded, or by hand', async () => {
  const cluster = await ownCluster({ synchronous: true })
  await cluster.primary.kill()
  const pool = newPool({ ...cluster.poolOptions(), failover: { mode: 'auto' } })
  const events = record(pool, 'failover')
  await until(() => events.some((event) => event.rule === 'primary-never-seen'))
  expect(await pool.failover({ to: 'node3', dryRun: true })).toMatchObject({
    from: 'node1',
    to: 'node3',
    dryRun: true,
  })
  expect(await promotedAmong(cluster.replicas)).toEqual([])
  expect((await pool.failover({ to: 'node3' })).notes[0]).toContain('taken on trust')
  await pool.query('update items set qty = 1')
  await pool.end()

  await cluster.node('node3').kill()
  newPool({ ...cluster.poolOptions(), failover: { mode: 'auto', cooldownMillis: 0 } }).on(
    'warning',
    () => undefined,
  )
  expect((await successor(cluster, [cluster.node('node2')])).name).toBe('node2')
})

test('a live primary, an unknown node and an unpromotable one are refused', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const [two, three] = cluster.poolOptions().replicas
  const pool = await readyPool(cluster, { replicas: [two!, { ...three, promotable: false }] })
  await expect(pool.failover()).rejects.toMatchObject({
    rule: 'primary-alive',
    message: expect.stringContaining('switchover'),
  })
  await expect(pool.switchover({ to: 'node9' })).rejects.toMatchObject({ code: 'UNKNOWN_NODE' })
  await expect(pool.switchover({ to: 'node3' })).rejects.toMatchObject({ rule: 'no-candidate' })
  expect(await promotedAmong(cluster.replicas)).toEqual([])
})

test('a cluster that a cloud provider manages is left alone', async () => {
  const cluster = await ownCluster({ replicas: 1, synchronous: true })
  await cluster.primary.query('create role rdsadmin')
  await cluster.caughtUp()
  const pool = newPool({ ...cluster.poolOptions(), failover: { mode: 'auto' } })
  const warnings = record(pool, 'warning')
  expect(await failureOf(pool.ready())).toMatchObject({
    rule: 'managed',
    message: expect.stringContaining('rdsadmin'),
  })
  expect(warnings).toHaveLength(1)
  await expect(pool.switchover()).rejects.toMatchObject({ rule: 'managed' })
  expect(
    (await cluster.node('node2').query("select from pg_file_settings where name like 'switchyard%'"))
      .rowCount,
  ).toBe(0)
})

test('a setting that ALTER SYSTEM cannot override is refused before anything is changed', async () => {
  const cluster = await ownCluster({ replicas: 1, synchronous: true })
  const pool = await readyPool(cluster, {
    failover: { admin: { options: '-c default_transaction_read_only=off' } },
  })
  await expect(pool.switchover()).rejects.toMatchObject({
    rule: 'setting-pinned',
    message: expect.stringContaining('default_transaction_read_only'),
  })
})

test('a wrong admin password is heard of at start-up, on whichever node it is wrong', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const admin = { password: 'hunter2' }
  const { primary, replicas } = cluster.poolOptions()
  const wrongOn = {
    node1: [
      await autoRouters(cluster, 1, { admin }),
      await autoRouters(cluster, 1, {}, { primary: { ...primary, admin } }),
    ],
    node2: [await autoRouters(cluster, 1, {}, { replicas: [{ ...replicas[0]!, admin }, replicas[1]!] })],
  }
  for (const [name, routers] of Object.entries(wrongOn)) {
    for (const { events } of routers) {
      const message = expect.stringMatching(`admin-login.*${name} .*password authentication failed`)
      expect(events).toContainEqual({ step: 'warning', message })
      expect(JSON.stringify(events)).not.toContain('hunter2')
    }
  }
  await expect(wrongOn.node1[0]!.pool.switchover()).rejects.toMatchObject({ rule: 'admin-login' })
})

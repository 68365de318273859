import { expect, test } from 'vitest'
import { failureOf, newPool, ownCluster, readyPool, statusOf } from '../../support/cluster.js'
import { startLoad } from '../../support/load.js'
import {
  autoRouters,
  configure,
  holdPromotion,
  nodesWith,
  promotedAmong,
  setting,
  streamingFrom,
  successor,
} from '../../support/promotion.js'
import { until } from '../../support/until.js'

test.for(['kill', 'freeze'] as const)(
  'three routers under load replace a primary after %s, and fence it on its return',
  async (fault) => {
    const cluster = await ownCluster({ synchronous: true })
    const rejoins: string[] = []
    const { pools, seen } = await autoRouters(cluster, 3, {
      onRejoin: ({ node, successor }) => rejoins.push(`${node.name} ${successor.name}`),
    })
    const load = await startLoad(pools, { inTransactions: true })
    const old = cluster.primary
    await old[fault]()
    const primary = await successor(cluster)
    await load.progress()
    await (fault === 'kill' ? old.start() : old.thaw())
    await seen('fenced')
    await load.verify(primary)
    expect(load.writeErrors.length).toBeLessThanOrEqual(load.inFlight)
    expect(await promotedAmong(cluster.replicas)).toEqual([primary.name])
    expect(rejoins).toEqual([`node1 ${primary.name}`])

    await expect(old.query('delete from items')).rejects.toMatchObject({ code: '25006' })
    const insistent = failureOf(old.query('begin read write; delete from items; commit'))
    await until(
      async () => (await old.query("select from pg_stat_activity where wait_event = 'SyncRep'")).rowCount,
    )
    await old.kill()
    expect(await insistent).toBeDefined()
  },
)

test('a quick restart is no reason to fail over', async () => {
  const cluster = await ownCluster({ synchronous: true, settings: { wal_retrieve_retry_interval: '100ms' } })
  // How quick a restart is depends on the machine. What is tested is that one within the limit is let be.
  const { pools, events } = await autoRouters(cluster, 3, { refusedMillis: 20_000, silenceMillis: 20_000 })
  const load = await startLoad(pools)
  await cluster.primary.restart()
  await load.verify(cluster.primary)
  expect(await promotedAmong(cluster.replicas)).toEqual([])
  expect(events.filter((event) => event.step === 'suspected')).toEqual([])
})

test('a primary that is cut off with a client attached acknowledges nothing more', async () => {
  const cluster = await ownCluster({ synchronous: true, partitions: true })
  const { pools } = await autoRouters(cluster, 2)
  const load = await startLoad(pools)
  await cluster.primary.partition()
  const attached = failureOf(cluster.primary.query('insert into ledger values (-1)'))
  const primary = await successor(cluster)
  await load.progress()
  await cluster.primary.heal()
  expect(await attached).toBeDefined()
  await load.verify(primary)
})

test('a router that is cut off promotes nothing while the standbys hear from the primary', async () => {
  const cluster = await ownCluster({ synchronous: true, partitions: true })
  // A list of hosts must not be mistaken for a cascade.
  for (const node of cluster.replicas) {
    const ports = cluster.nodes.map(({ peerAddress }) => peerAddress.port).join()
    const hosts = cluster.nodes.map(({ peerAddress }) => peerAddress.host).join()
    await configure(
      node,
      'primary_conninfo',
      `${await setting(node, 'primary_conninfo')} host=${hosts} port=${ports}`,
    )
  }
  const { seen, pool } = await autoRouters(cluster, 1, { silenceMillis: 6000 })
  const local = cluster.primary.query(
    'do $$ begin for i in 1..1200 loop update items set qty = i; commit; perform pg_sleep(0.05); end loop; end $$',
  )
  void failureOf(local)
  await cluster.primary.partition({ from: 'clients' })
  expect((await seen('wal-arriving')).message).toContain('this router that is cut off')
  await cluster.primary.heal()
  await until(() => pool.status().primary === 'node1')
  expect(await promotedAmong(cluster.replicas)).toEqual([])
})

test('an idle primary is sent heartbeats', async () => {
  const cluster = await ownCluster({ synchronous: true })
  await autoRouters(cluster, 1)
  const heard = new Set<string>()
  const lastCommit = 'select pg_last_xact_replay_timestamp()::text as at'
  await until(async () => heard.add((await cluster.node('node2').query(lastCommit)).rows[0].at).size > 3)
  expect((await cluster.primary.query('select count(*)::int from items')).rows).toEqual([{ count: 2 }])
})

test('with a standby missing that may have commits, it refuses, and goes on when that one returns', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const { pool, seen } = await autoRouters(cluster, 1)
  await cluster.node('node2').cutReplication()
  await pool.query("insert into items (name) values ('only on node3')")
  await cluster.node('node3').kill()
  await cluster.primary.kill()
  expect((await seen('quorum')).message).toContain('"node3"')
  await expect(pool.failover()).rejects.toMatchObject({ code: 'PROMOTION_REFUSED', rule: 'quorum' })
  await cluster.node('node3').start()
  const primary = await successor(cluster)
  expect((await primary.query("select from items where name = 'only on node3'")).rowCount).toBe(1)
})

test('a primary that revives while the standbys are detached loses nothing', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const revive = async () => {
    await cluster.primary.thaw()
    await until(async () => (await cluster.primary.query('select from pg_stat_replication')).rowCount === 0)
  }
  const { pools } = await autoRouters(cluster, 2, { fence: revive })
  const load = await startLoad(pools)
  await cluster.primary.freeze()
  const primary = await successor(cluster)
  await load.verify(primary)
  await until(async () => (await setting(cluster.primary, 'default_transaction_read_only')) === 'on')
})

test('a fence hook that fails aborts the failover and puts the standbys back', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const before = await setting(cluster.node('node2'), 'primary_conninfo')
  const pool = await readyPool(cluster, {
    failover: { fence: () => Promise.reject(new Error('ipmitool -P secret')) },
  })
  await cluster.primary.kill()
  const error = await failureOf(pool.failover())
  expect(error).toMatchObject({ rule: 'fence-failed', message: expect.not.stringContaining('secret') })
  expect(await promotedAmong(cluster.replicas)).toEqual([])
  expect(await setting(cluster.node('node2'), 'primary_conninfo')).toBe(before)
})

test('a promotion that outlasts its timeout is not followed by a second', async () => {
  const cluster = await ownCluster({ synchronous: true })
  const slow = cluster.node('node2')
  const release = await holdPromotion(slow)
  const { pools, events } = await autoRouters(
    cluster,
    2,
    { stepTimeoutMillis: 1500 },
    nodesWith(cluster, { node2: { priority: 1 } }),
  )
  await cluster.primary.kill()
  await until(() => events.filter((event) => event.step === 'promoting').length >= 3)
  await expect(pools[0]!.failover({ to: 'node3' })).rejects.toMatchObject({ name: 'RouterError' })
  expect(await promotedAmong(cluster.replicas)).toEqual([])
  await release()
  expect((await successor(cluster)).name).toBe('node2')
  await streamingFrom(slow, ['node3'])
})

test('five nodes fail over twice, after the cool-down; those that missed it follow or are found diverged', async () => {
  const cluster = await ownCluster({ replicas: 4, synchronous: 'ANY 2 (*)' })
  const priorities = nodesWith(cluster, { node2: { priority: 2 }, node3: { priority: 1 } })
  const { pool, pools, seen } = await autoRouters(cluster, 1, { cooldownMillis: 600_000 }, priorities)
  const load = await startLoad(pools)
  await cluster.node('node5').stop()
  await cluster.primary.kill()
  expect((await successor(cluster, cluster.nodes.slice(1, 4))).name).toBe('node2')
  await cluster.node('node5').start()
  await streamingFrom(cluster.node('node2'), ['node3', 'node4', 'node5'])
  await seen('quorum-changed')
  await load.progress()

  await cluster.node('node2').kill()
  await seen('cooldown')
  expect(await pool.failover()).toMatchObject({ from: 'node2', to: 'node3' })
  await load.verify(cluster.node('node3'))
  expect(await setting(cluster.node('node3'), 'synchronous_standby_names')).toBe('ANY 2 (node4, node5)')
})

test('a standby that missed the failover with WAL of its own is reported as diverged', async () => {
  const cluster = await ownCluster({ replicas: 3, synchronous: 'ANY 1 (node2, node3)' })
  const { pool, seen } = await autoRouters(cluster, 1)
  await Promise.all(['node2', 'node3'].map((name) => cluster.node(name).cutReplication()))
  await cluster.primary.query(
    'set synchronous_commit = local; create table unacknowledged as select generate_series(1, 10000)',
  )
  await cluster.caughtUp()
  await cluster.node('node4').stop()
  await cluster.primary.kill()
  await successor(cluster, cluster.nodes.slice(1, 3))
  await cluster.node('node4').start()
  expect(await seen('diverged')).toMatchObject({ node: 'node4' })
  await until(() => statusOf(pool, 'node4').reason === 'other-history')
})

test('one primary and one synchronous standby fail over, and are synchronous again after a rejoin', async () => {
  const cluster = await ownCluster({ replicas: 1, synchronous: 'node2' })
  const { pools, seen } = await autoRouters(cluster, 1)
  const load = await startLoad(pools)
  await cluster.primary.kill()
  expect((await seen('finished')).message).toContain('commits now rest on node2 alone')
  await load.progress()
  await cluster.primary.rejoin(cluster.node('node2'))
  await seen('quorum-changed')
  await load.verify(cluster.node('node2'))
  expect(await setting(cluster.node('node2'), 'synchronous_standby_names')).toBe('FIRST 1 (node1)')
})

test('a preferred standby catches up from an unpromotable one; slots are made, and a logical one is reported', async () => {
  const cluster = await ownCluster({
    synchronous: 'FIRST 1 (node3, node2)',
    slots: true,
    partitions: true,
    settings: { wal_level: 'logical' },
  })
  await cluster.primary.query("select pg_create_logical_replication_slot('feed', 'pgoutput')")
  const { pool, seen } = await autoRouters(
    cluster,
    1,
    {},
    nodesWith(cluster, { node3: { promotable: false } }),
  )
  await cluster.node('node2').partition({ from: 'peers' })
  await pool.query("insert into items (name) values ('only on node3')")
  await cluster.primary.kill()
  await cluster.node('node2').heal()
  expect((await seen('finished')).report).toMatchObject({
    to: 'node2',
    notes: expect.arrayContaining([expect.stringContaining('"feed"')]),
  })
  await pool.query('update items set qty = 1')
  expect((await pool.query("select from items where name = 'only on node3'")).rowCount).toBe(1)
  expect(
    (await cluster.node('node2').query('select slot_name, active from pg_replication_slots')).rows,
  ).toEqual([{ slot_name: 'node3', active: true }])
})

test('delayed and cascading standbys are kept as they are, and restore_command too', async () => {
  const cluster = await ownCluster({
    replicas: 4,
    synchronous: 'ANY 1 (node2, node3)',
    settings: { restore_command: 'exit 1' },
  })
  await configure(cluster.node('node4'), 'recovery_min_apply_delay', '1h')
  await cluster.node('node5').follow(cluster.node('node3'))
  const options = {
    ...nodesWith(cluster, { node4: { priority: 9 }, node2: { priority: 1 } }),
    maxLagMillis: 600_000,
  }
  const { pools } = await autoRouters(cluster, 1, {}, options)
  const load = await startLoad(pools)
  await cluster.primary.kill()
  const primary = await successor(cluster)
  await load.verify(primary)
  expect(primary.name).toBe('node2')
  await streamingFrom(cluster.node('node3'), ['node5'])
  await until(
    async () =>
      (await cluster.node('node5').query('select from ledger')).rowCount! >= load.acknowledged.length,
  )
  await until(async () =>
    (await setting(cluster.node('node4'), 'primary_conninfo')).includes(`port='${primary.peerAddress.port}'`),
  )
  for (const node of cluster.replicas) expect(await setting(node, 'restore_command')).toBe('exit 1')
})

test("without peerAddress it uses the application's addresses only if the standbys do", async () => {
  const bare = (cluster: any) => ({
    primary: cluster.primary.dsn,
    replicas: cluster.replicas.map((node: any) => node.dsn),
  })
  const proxied = await ownCluster({ synchronous: true, partitions: true })
  await expect(newPool(bare(proxied)).switchover()).rejects.toMatchObject({ rule: 'peer-address' })
  const direct = await ownCluster({ synchronous: true })
  const { pool } = await autoRouters(direct, 1, {}, bare(direct))
  await direct.primary.kill()
  await successor(direct)
  expect((await pool.query('update items set qty = 1')).rowCount).toBe(2)
})

test('commits do not wait for a delayed standby that is all the new primary has', async () => {
  const cluster = await ownCluster({ synchronous: true })
  await configure(cluster.node('node3'), 'recovery_min_apply_delay', '1h')
  const { pool, seen } = await autoRouters(cluster, 1, {}, { maxLagMillis: 600_000 })
  await pool.query('update items set qty = 1')
  await cluster.primary.kill()
  expect((await seen('finished')).message).toContain('commits now rest on node2 alone')
  expect((await pool.query('update items set qty = 2 where qty = 1')).rowCount).toBe(2)
})

test('standbys that all have the default name fail over', async () => {
  const cluster = await ownCluster({ synchronous: 'ANY 1 (*)' })
  for (const node of cluster.replicas) {
    await configure(
      node,
      'primary_conninfo',
      `${await setting(node, 'primary_conninfo')} application_name=walreceiver`,
    )
  }
  await streamingFrom(cluster.primary, ['walreceiver', 'walreceiver'])
  const { pools } = await autoRouters(cluster, 2)
  const load = await startLoad(pools)
  await cluster.primary.kill()
  await load.verify(await successor(cluster))
})

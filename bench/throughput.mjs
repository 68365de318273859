import { Kysely, PostgresDialect } from 'kysely'
import { KyselyReplicationDialect } from 'kysely-replication'
import { RoundRobinReplicaStrategy } from 'kysely-replication/strategy/round-robin'
import { RouterDialect } from 'pg-switchyard/kysely'
import { POINT_READ, anyId, compare, isWanted, routerOn, splitByHand, withCluster } from './measure.mjs'
import { startPgpool } from './pgpool.mjs'

export function throughput() {
  return withCluster({}, async (cluster) => {
    console.log(`PostgreSQL ${cluster.version}`)
    for (const comparison of [pointReads, throughKysely, distinctLiterals, readYourWrites]) {
      const [byHand, router] = [splitByHand(cluster), await routerOn(cluster)]
      await comparison(cluster, byHand, router)
      await Promise.all([byHand.end(), router.end()])
    }
  })
}

async function pointReads(cluster, byHand, router) {
  const [twin, preparing, pgpool] = [
    splitByHand(cluster),
    await routerOn(cluster, { prepare: true }),
    await startPgpool(cluster),
  ]
  try {
    if (!pgpool) console.log('Pgpool-II is not installed, and is left out.')
    await compare('Point reads', 10, {
      'pg, split by hand': () => byHand.read(POINT_READ, [anyId()]),
      'the same again': () => twin.read(POINT_READ, [anyId()]),
      'pg-switchyard': () => router.query(POINT_READ, [anyId()]),
      'pg-switchyard, prepare': () => preparing.query(POINT_READ, [anyId()]),
      ...(pgpool && { 'Pgpool-II': () => pgpool.pool.query(POINT_READ, [anyId()]) }),
    })
  } finally {
    await Promise.all([twin.end(), preparing.end(), pgpool?.stop()])
  }
}

async function throughKysely(_, byHand, router) {
  const dialect = new KyselyReplicationDialect({
    primaryDialect: new PostgresDialect({ pool: byHand.primary }),
    replicaDialects: byHand.replicas.map((pool) => new PostgresDialect({ pool })),
    replicaStrategy: new RoundRobinReplicaStrategy({ onTransaction: 'error' }),
  })
  const reader = (db) => () =>
    db.selectFrom('accounts').select(['id', 'name', 'balance']).where('id', '=', anyId()).execute()
  await compare('Through Kysely', 10, {
    'kysely-replication': reader(new Kysely({ dialect })),
    'pg-switchyard': reader(new Kysely({ dialect: new RouterDialect({ pool: router }) })),
  })
}

async function distinctLiterals(_, byHand, router) {
  let serial = 0
  const text = () =>
    `select id, name, balance from accounts where id = ${anyId()} and balance < ${1e9 + serial++}`
  await compare('A different literal in every statement', 10, {
    'pg, split by hand': () => byHand.read(text()),
    'pg-switchyard': () => router.query(text()),
  })
}

async function readYourWrites(cluster, byHand, router) {
  const title = 'One write to nine reads'
  const read = "select balance, current_setting('cluster_name') as node from accounts where id = $1"
  let balance = 0
  const cycle = (tally, write, query) => async (worker) => {
    const written = ++balance
    await write('update accounts set balance = $2 where id = $1', [worker + 1, written])
    for (let i = 0; i < 9; i++) {
      const [row] = (await query(read, [worker + 1])).rows
      tally.reads++
      if (row.balance !== written) tally.stale++
      if (row.node !== cluster.primary.name) tally.onReplicas++
    }
  }
  const [unchecked, checked] = [0, 1].map(() => ({ reads: 0, stale: 0, onReplicas: 0 }))
  const routed = (text, values) => router.query(text, values)
  await compare(title, 16, {
    'pg, split by hand': cycle(unchecked, (text, values) => byHand.primary.query(text, values), byHand.read),
    'pg-switchyard': cycle(checked, routed, routed),
  })
  if (!isWanted(title)) return
  const tallies = { 'by hand': unchecked, 'pg-switchyard': checked }
  for (const [name, { reads, stale, onReplicas }] of Object.entries(tallies)) {
    console.log(
      `  ${name}: ${stale} of ${reads} reads stale, ${((100 * onReplicas) / reads).toFixed(1)}% on replicas`,
    )
  }
}

import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import pg from 'pg'
import {
  POINT_READ,
  anyId,
  compare,
  isWanted,
  quantile,
  rate,
  routerOn,
  splitByHand,
  withCluster,
} from './measure.mjs'

export async function growth() {
  if (isWanted('replicas')) await withCluster({ replicas: 20 }, manyReplicas)
  await withCluster({}, async (cluster) => {
    if (isWanted('waiting')) await waitingCallers(cluster)
    if (isWanted('memory')) await memory(cluster)
    if (isWanted('10 MB')) await hugeStatement(cluster)
  })
  if (isWanted('idle')) await withCluster({ synchronous: true, settings: { log_statement: 'all' } }, idleCost)
}

async function manyReplicas(cluster) {
  // More servers than cores slow any client down, so each size is set against pools split by hand.
  for (const count of [2, 20]) {
    const byHand = splitByHand({ nodes: cluster.nodes.slice(0, count + 1) })
    const router = await routerOn(cluster, { replicas: cluster.poolOptions().replicas.slice(0, count) })
    await compare(`Point reads with ${count} replicas`, 10, {
      'pg, split by hand': () => byHand.read(POINT_READ, [anyId()]),
      'pg-switchyard': () => router.query(POINT_READ, [anyId()]),
    })
    await Promise.all([byHand.end(), router.end()])
  }
}

async function waitingCallers(cluster) {
  const [byHand, router] = [splitByHand(cluster), await routerOn(cluster)]
  const reads = {
    'pg, split by hand': byHand.read,
    'pg-switchyard': (text, values) => router.query(text, values),
  }
  console.log('\nClient CPU for each statement, by callers waiting: median of 5 rounds')
  for (const waiting of [100, 10_000]) {
    const costs = Object.fromEntries(Object.keys(reads).map((name) => [name, []]))
    for (let round = 0; round < 5; round++) {
      for (const [name, read] of Object.entries(reads))
        costs[name].push((await rate(() => read(POINT_READ, [anyId()]), waiting + 20, 1000)).cpuMicros)
    }
    for (const [name, cost] of Object.entries(costs))
      console.log(`  ${waiting} waiting, ${name}: ${Math.round(quantile(cost, 0.5))} µs`)
  }
  await Promise.all([byHand.end(), router.end()])
}

async function memory(cluster) {
  const script = fileURLToPath(new URL('memory.mjs', import.meta.url))
  console.log('\nHeap and resident memory in MB, after each quarter of a million distinct statements')
  for (const kind of ['pg', 'pg-switchyard']) {
    const env = { ...process.env, DSNS: JSON.stringify(cluster.nodes.map((node) => node.dsn)) }
    const { stdout } = await promisify(execFile)(process.execPath, ['--expose-gc', script, kind], { env })
    console.log(`  ${kind}: ${stdout.trim()}`)
  }
}

async function hugeStatement(cluster) {
  const pools = {
    pg: new pg.Pool({ connectionString: cluster.primary.dsn }),
    'pg-switchyard': await routerOn(cluster),
  }
  const stalls = { pg: [], 'pg-switchyard': [] }
  for (let round = 0; round < 15; round++) {
    for (const [name, pool] of Object.entries(pools)) {
      await pool.query('select pg_backend_pid()')
      // Through a buffer, so that the string is flat before the clock starts.
      const text = Buffer.from(`select length('${'x'.repeat(10 * 2 ** 20)}'), ${round}`).toString()
      let [last, longest] = [performance.now(), 0]
      const timer = setInterval(() => {
        longest = Math.max(longest, performance.now() - last)
        last = performance.now()
      }, 1)
      await pool.query(text)
      clearInterval(timer)
      stalls[name].push(longest)
    }
  }
  console.log('\nLongest stall of the event loop under a 10 MB statement: median of 15')
  for (const [name, pool] of Object.entries(pools)) {
    console.log(`  ${name}: ${quantile(stalls[name], 0.5).toFixed(1)} ms`)
    await pool.end()
  }
}

async function idleCost(cluster) {
  const seconds = 10
  const logged = async (node) => (await node.log()).match(/LOG: {2}(statement|execute)/g)?.length ?? 0
  console.log(`\nWhat one idle router puts on each server, over ${seconds} s`)
  for (const mode of ['follow', 'auto']) {
    const router = await routerOn(cluster, { failover: { mode } })
    await sleep(1000)
    const before = await Promise.all(cluster.nodes.map(logged))
    await sleep(seconds * 1000)
    for (const [index, node] of cluster.nodes.entries()) {
      const statements = (await logged(node)) - before[index]
      const { rowCount } = await node.query(
        "select from pg_stat_activity where application_name like 'pg-switchyard%'",
      )
      console.log(
        `  ${mode}, ${node.name}: ${rowCount} connections, ${(statements / seconds).toFixed(1)} statements/s`,
      )
    }
    await router.end()
  }
  await probeCost(cluster)
}

async function probeCost(cluster) {
  const { FULL_PROBE } = await import('../dist/health/observation.js')
  const client = new pg.Client({ connectionString: cluster.primary.dsn, options: '-c log_statement=none' })
  await client.connect()
  const { perSecond, cpuMicros } = await rate(() => client.query(FULL_PROBE), 1, 2000)
  await client.end()
  console.log(
    `  one probe: ${Math.round(1e6 / perSecond)} µs there and back, ${Math.round(cpuMicros)} µs of client CPU`,
  )
}

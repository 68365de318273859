import { setTimeout as sleep } from 'node:timers/promises'
import { POINT_READ, anyId, isWanted, quantile, routerOn, withCluster } from './measure.mjs'

const RUNS = Number(process.env.BENCH_RUNS ?? 10)
const LIMIT_MILLIS = 60_000

const AUTO = {
  cluster: { synchronous: true },
  routers: 3,
  options: { failover: { mode: 'auto' } },
  writers: 2,
  readers: 2,
}
const FOLLOW = { cluster: {}, routers: 1, options: {}, writers: 2, readers: 8 }

/** `strike` may return the moment from which to measure. */
const SCENARIOS = {
  'primary killed, auto': { ...AUTO, strike: (cluster) => cluster.primary.kill() },
  'primary frozen, auto': { ...AUTO, strike: (cluster) => cluster.primary.freeze() },
  switchover: { ...AUTO, strike: (_, pool) => pool.switchover().then(() => undefined) },
  'primary restarted, auto': { ...AUTO, strike: (cluster) => cluster.primary.restart() },
  'promoted by hand, from the call of pg_promote': {
    ...FOLLOW,
    async strike(cluster) {
      await cluster.primary.kill()
      await sleep(500)
      const promotedAt = performance.now()
      await cluster.node('node2').query('select pg_promote(false)')
      return promotedAt
    },
  },
  'replica killed': { ...FOLLOW, writers: 0, strike: (cluster) => cluster.node('node2').kill() },
  'replica frozen': { ...FOLLOW, writers: 0, strike: (cluster) => cluster.node('node2').freeze() },
}

export async function outage() {
  console.log(`Seconds, median and worst of ${RUNS} runs`)
  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    if (!isWanted(name)) continue
    const runs = []
    for (let i = 0; i < RUNS; i++)
      runs.push(await withCluster(scenario.cluster, (cluster) => runOnce(cluster, scenario)))
    const times = (key) =>
      [0.5, 1]
        .map((share) =>
          (
            quantile(
              runs.map((run) => run[key]),
              share,
            ) / 1000
          ).toFixed(2),
        )
        .join(' / ')
    const sum = (key) => runs.reduce((total, run) => total + run[key], 0)
    const writes = scenario.writers > 0 ? `writes out ${times('writesOut')}, ` : ''
    console.log(`  ${name}: ${writes}slowest read ${times('slowestRead')}`)
    console.log(
      `    in all: ${sum('failedReads')} failed reads, ${sum('failedWrites')} failed writes, ${sum('moved')} changes of primary`,
    )
  }
}

async function runOnce(cluster, { routers, options, writers, readers, strike }) {
  const pools = await Promise.all(Array.from({ length: routers }, () => routerOn(cluster, options)))
  const result = { writesOut: 0, slowestRead: 0, failedReads: 0, failedWrites: 0 }
  let struckAt = Infinity
  // Each worker goes on until a call that began after the fault has succeeded.
  const repeat = async (work, failures, succeeded) => {
    for (const deadline = performance.now() + LIMIT_MILLIS; performance.now() < deadline; await sleep(10)) {
      const startedAt = performance.now()
      try {
        await work()
        succeeded(startedAt)
        if (startedAt > struckAt + 1000) return
      } catch {
        result[failures]++
      }
    }
    throw new Error('The cluster did not recover')
  }
  const acknowledgements = pools.map(() => [])
  const workers = pools.flatMap((pool, index) => [
    ...Array.from({ length: writers }, () =>
      repeat(
        () => pool.query('update accounts set balance = balance + 1 where id = $1', [anyId()]),
        'failedWrites',
        () => acknowledgements[index].push(performance.now()),
      ),
    ),
    ...Array.from({ length: readers }, () =>
      repeat(
        () => pool.query(POINT_READ, [anyId()]),
        'failedReads',
        (startedAt) => {
          if (warm) result.slowestRead = Math.max(result.slowestRead, performance.now() - startedAt)
        },
      ),
    ),
  ])
  let warm = false
  // At a random point between two probes.
  await sleep(700 + Math.random() * 500)
  warm = true
  const faultAt = performance.now()
  const from = await strike(cluster, pools[0])
  struckAt = performance.now()
  await Promise.all(workers)
  // The longest that any one router went without an acknowledged write.
  for (const times of acknowledgements) {
    for (const [index, time] of times.entries()) {
      if (time > faultAt)
        result.writesOut = Math.max(result.writesOut, time - Math.max(times[index - 1] ?? faultAt, from ?? 0))
    }
  }
  const moved = Number(pools[0].status().primary !== cluster.primary.name)
  await Promise.all(pools.map((pool) => pool.end()))
  return { ...result, moved }
}

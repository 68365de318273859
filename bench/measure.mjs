import pg from 'pg'
import { RouterPool } from 'pg-switchyard'
import { startCluster } from 'pg-switchyard/testing'

export const ROWS = 10_000
export const POINT_READ = 'select id, name, balance from accounts where id = $1'
export const anyId = () => 1 + Math.floor(Math.random() * ROWS)

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 151)
const ROUND_MILLIS = 200
const WARM_UP_MILLIS = 1500

/** BENCH_ONLY=text runs only the comparisons whose title contains it. */
export const isWanted = (title) => title.includes(process.env.BENCH_ONLY ?? '')

export function quantile(values, share) {
  const sorted = values.toSorted((a, b) => a - b)
  const place = (sorted.length - 1) * share
  return sorted[Math.floor(place)] + (sorted[Math.ceil(place)] - sorted[Math.floor(place)]) * (place % 1)
}

/** Runs `use` on a cluster with a filled table, and removes the cluster afterwards. */
export async function withCluster(options, use) {
  const cluster = await startCluster(options)
  try {
    await cluster.primary.query(`
      create table accounts (id int primary key, name text, balance int) with (fillfactor = 50);
      insert into accounts select id, 'account ' || id, 0 from generate_series(1, ${ROWS}) id`)
    await cluster.primary.query('vacuum analyze accounts')
    await cluster.caughtUp()
    return await use(cluster)
  } finally {
    await cluster.stop()
  }
}

export async function routerOn(cluster, options = {}) {
  const pool = new RouterPool({ ...cluster.poolOptions(), ...options })
  await pool.ready()
  return pool
}

/** What teams write without a router: a pool for each server, and replicas in turn. */
export function splitByHand(cluster) {
  const [primary, ...replicas] = cluster.nodes.map((node) => new pg.Pool({ connectionString: node.dsn }))
  let turn = 0
  return {
    primary,
    replicas,
    read: (text, values) => replicas[turn++ % replicas.length].query(text, values),
    end: () => Promise.all([primary, ...replicas].map((pool) => pool.end())),
  }
}

/** Calls of `work` a second, from this many workers, and this process's CPU time for each. */
export async function rate(work, workers, millis) {
  const [start, cpuBefore] = [performance.now(), process.cpuUsage()]
  let done = 0
  const run = async (_, worker) => {
    while (performance.now() - start < millis) {
      await work(worker)
      done++
    }
  }
  await Promise.all(Array.from({ length: workers }, run))
  const { user, system } = process.cpuUsage(cpuBefore)
  return { perSecond: (done * 1000) / (performance.now() - start), cpuMicros: (user + system) / done }
}

/** Runs the contenders in alternating rounds, and prints each one's ratio to the first. */
export async function compare(title, workers, contenders) {
  if (!isWanted(title)) return
  const entries = Object.entries(contenders).map(([name, work]) => ({ name, work, rounds: [] }))
  for (const { work } of entries) await rate(work, workers, WARM_UP_MILLIS)
  for (let round = 0; round < ROUNDS; round++) {
    for (const entry of round % 2 ? entries.toReversed() : entries)
      entry.rounds.push(await rate(entry.work, workers, ROUND_MILLIS))
  }
  console.log(`\n${title}: median ratio (quartiles) of ${ROUNDS} rounds`)
  for (const { name, rounds } of entries) {
    const ratios = rounds.map(({ perSecond }, round) => perSecond / entries[0].rounds[round].perSecond)
    const [low, median, high] = [0.25, 0.5, 0.75].map((share) => quantile(ratios, share).toFixed(2))
    const typical = (key) =>
      Math.round(
        quantile(
          rounds.map((one) => one[key]),
          0.5,
        ),
      )
    console.log(
      `  ${name.padEnd(28)} ${median}x (${low} to ${high})  ${typical('perSecond')}/s  ${typical('cpuMicros')} µs of client CPU each`,
    )
  }
}

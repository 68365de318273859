import { afterAll, beforeAll, expect, test } from 'vitest'
import type { RouterOptions, RouterPool } from '../../src/index.js'
import { UNHURRIED } from '../cluster/integrations/scenarios.js'
import { PATIENT, SCHEMA, newPool, record } from '../support/cluster.js'
import { until } from '../support/until.js'
import { APP, CREATE_APP, queryOnce } from './support/login.js'
import { SUPERUSER, startPatroni, type Patroni } from './support/patroni.js'
import { startTraffic } from './support/traffic.js'
import { Workshop } from './support/workshop.js'

let workshop: Workshop
let patroni: Patroni

beforeAll(async () => {
  workshop = await Workshop.open()
  patroni = await startPatroni(workshop)
  const { port } = await patroni.settled()
  await queryOnce(
    { ...patroni.nodes[0], port, ...SUPERUSER },
    `${SCHEMA}; create index on items (name); ${CREATE_APP}`,
  )
  for (const node of patroni.nodes) await until(() => queryOnce({ ...node, ...APP }, 'select'))
})
afterAll(() => workshop?.close())

/** Whichever member won the first election, the pool is told that it is node1. */
function open(options: RouterOptions = {}) {
  const [primary, ...replicas] = patroni.nodes
  return newPool({ primary, replicas, ...APP, ...UNHURRIED, queue: { timeoutMillis: 100_000 }, ...options })
}

const inRotation = (pool: RouterPool) => pool.status().nodes.filter((node) => node.inRotation).length

test("finds Patroni's leader, and reads its writes from the standbys", async () => {
  const pool = open(PATIENT)
  await until(() => inRotation(pool) === 3)
  const routes = record(pool, 'route')
  await pool.query("insert into items (name) values ('led')")
  const { rows } = await pool.query(
    "select current_setting('in_hot_standby') as standby from items where name = 'led'",
  )
  expect(routes[0]?.node).toBe((await patroni.settled()).name)
  expect(rows).toEqual([{ standby: 'on' }])
})

test('leaves promotion to Patroni', async () => {
  const leader = await patroni.settled()
  const refusal = { code: 'PROMOTION_REFUSED', rule: 'managed' }
  const following = open({ failover: { admin: SUPERUSER } })
  await expect(following.switchover()).rejects.toMatchObject(refusal)
  await expect(following.failover()).rejects.toMatchObject(refusal)
  await expect(open({ failover: { mode: 'auto', admin: SUPERUSER } }).ready()).rejects.toMatchObject(refusal)
  expect(await patroni.settled()).toBe(leader)
})

// The last of these leaves the cluster a member short.
test.for([
  { fault: 'switchover', survivors: 3 },
  { fault: 'killLeader', survivors: 2 },
] as const)(
  'follows $fault with no failed or stale read, and no lost write',
  async ({ fault, survivors }) => {
    const pool = open()
    await until(() => inRotation(pool) === 3)
    const before = pool.status().primary
    const traffic = startTraffic(pool)
    await traffic.progress()

    await patroni[fault]()
    const leader = await patroni.settled()
    expect(leader.name).not.toBe(before)
    await until(() => pool.status().primary === leader.name && inRotation(pool) === survivors)
    const routes = record(pool, 'route')
    await traffic.progress()
    await until(() => routes.some(({ role }) => role === 'replica'))

    const { written, failedReads, staleReads, failedWrites } = await traffic.stop()
    expect({ failedReads, staleReads }).toEqual({ failedReads: [], staleReads: [] })
    expect(failedWrites.filter(({ code }) => code !== 'OUTCOME_UNKNOWN')).toEqual([])
    const kept = await pool.primary.query('select from items where name = any($1)', [written])
    expect(kept.rowCount).toBe(written.length)
  },
)

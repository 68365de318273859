// An application's own test: does its code survive the loss of the primary?
import { RouterError, RouterPool } from 'pg-switchyard'
import { startCluster, startWorkload, type Cluster } from 'pg-switchyard/testing'
import type { Pool } from 'pg'
import { afterEach, beforeEach, expect, test } from 'vitest'

/** The code under test. Its key makes the insert safe to repeat when nobody knows whether it committed. */
async function placeOrder(db: Pool, key: string) {
  const insert = () => db.query('insert into orders values ($1) on conflict do nothing', [key])
  await insert().catch((error) => {
    if (error instanceof RouterError && error.code === 'OUTCOME_UNKNOWN') return insert()
    throw error
  })
}

async function listOrders(db: Pool) {
  const { rows } = await db.query<{ key: string }>('select key from orders order by key')
  return rows.map(({ key }) => key)
}

let cluster: Cluster
let pool: RouterPool

beforeEach(async () => {
  cluster = await startCluster({ synchronous: true })
  pool = new RouterPool({ ...cluster.poolOptions(), failover: { mode: 'auto' } })
  await pool.ready()
  await pool.query('create table orders (key text primary key)')
}, 60_000)

afterEach(async () => {
  await pool?.end()
  await cluster?.stop()
}, 60_000)

test('orders survive the death of the primary', { timeout: 60_000 }, async () => {
  // Other traffic on the same pool, which is audited at the end.
  const workload = await startWorkload([pool])
  await placeOrder(pool, 'first')

  await cluster.primary.kill()
  await placeOrder(pool, 'second')
  expect(await listOrders(pool)).toEqual(['first', 'second'])

  await workload.waitForTraffic()
  const audit = await workload.stop()
  expect(audit).toMatchObject({ lostWrites: [], doubledWrites: [], staleReads: [], twoPrimaries: [] })
  expect(audit.promoted).toHaveLength(1)
})

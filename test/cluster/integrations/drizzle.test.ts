import { eq } from 'drizzle-orm'
import { drizzle, type NodePgDatabase } from 'drizzle-orm/node-postgres'
import { pgTable, pgView, text } from 'drizzle-orm/pg-core'
import { expect, test } from 'vitest'
import { PATIENT, readyPool } from '../../support/cluster.js'
import { testLibrary } from './scenarios.js'

const items = pgTable('items', { name: text() })
const served = pgView('served_items', { name: text(), node: text() }).existing()

const queries = (db: Pick<NodePgDatabase, 'insert' | 'select'>) => ({
  add: (name: string) => db.insert(items).values({ name }),
  find: (name: string) => db.select().from(served).where(eq(served.name, name)),
})

const cluster = testLibrary((pool) => {
  const db = drizzle({ client: pool })
  return { ...queries(db), transaction: (work) => db.transaction((tx) => work(queries(tx))) }
})

test('runs a read-only transaction on a replica, given the lazy view', async () => {
  const pool = await readyPool(cluster(), PATIENT)
  const db = drizzle({ client: pool.with({ lazy: true }) })
  const rows = await db.transaction((tx) => queries(tx).find('bolt'), { accessMode: 'read only' })
  expect(rows).toMatchObject([{ node: expect.stringMatching(/node[23]/) }])
})

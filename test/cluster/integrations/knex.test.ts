import knex, { type Knex } from 'knex'
import { expect, test } from 'vitest'
import type { RouterPool } from '../../../src/index.js'
import { PATIENT, readyPool } from '../../support/cluster.js'
import { testLibrary, testMigrations } from './scenarios.js'

const open = (pool: RouterPool) => knex({ client: 'pg', connectionPool: pool.with({ lazy: true }) })

const queries = (db: Knex) => ({
  add: (name: string) => db('items').insert({ name }),
  find: (name: string) => db('served_items').where({ name }),
})

const cluster = testLibrary((pool) => {
  const db = open(pool)
  return { ...queries(db), transaction: (work) => db.transaction((trx) => work(queries(trx))) }
})

testMigrations(cluster, (pool, table) => {
  const { migrate } = open(pool)
  const migration: Knex.Migration = {
    up: (db) => db.schema.createTable(table, (columns) => columns.increments()),
    down: (db) => db.schema.dropTable(table),
  }
  const migrationSource: Knex.MigrationSource<string> = {
    getMigrations: () => Promise.resolve(['first']),
    getMigrationName: (name) => name,
    getMigration: () => Promise.resolve(migration),
  }
  const config = { tableName: `${table}_log`, migrationSource }
  return { up: async () => (await migrate.latest(config))[1].length, down: () => migrate.rollback(config) }
})

test('runs a read-only transaction on a replica', async () => {
  const db = open(await readyPool(cluster(), PATIENT))
  const rows = await db.transaction((trx) => queries(trx).find('bolt'), { readOnly: true })
  expect(rows).toMatchObject([{ node: expect.stringMatching(/node[23]/) }])
})

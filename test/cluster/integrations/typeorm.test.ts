import {
  DataSource,
  EntitySchema,
  Table,
  type EntityManager,
  type MigrationInterface,
  type QueryRunner,
} from 'typeorm'
import { onTestFinished } from 'vitest'
import type { RouterPool } from '../../../src/index.js'
import { testLibrary, testMigrations } from './scenarios.js'

const columns = { id: { type: Number, primary: true, generated: true }, name: { type: String } } as const
const Item = new EntitySchema<{ id: number; name: string }>({ name: 'items', columns })
const Served = new EntitySchema<{ id: number; name: string; node: string }>({
  name: 'served_items',
  columns: { ...columns, node: { type: String } },
})

async function open(
  pool: RouterPool,
  options: { migrations?: (new () => MigrationInterface)[]; migrationsTableName?: string } = {},
) {
  const driver = {
    Pool: function () {
      return pool.with({ lazy: true })
    },
  }
  const source = new DataSource({ type: 'postgres', driver, entities: [Item, Served], ...options })
  await source.initialize()
  onTestFinished(() => source.destroy())
  return source
}

const queries = (manager: EntityManager) => ({
  add: (name: string) => manager.insert(Item, { name }),
  find: (name: string) => manager.findBy(Served, { name }),
})

const cluster = testLibrary(async (pool) => {
  const { manager } = await open(pool)
  return {
    ...queries(manager),
    transaction: (work) => manager.transaction((inside) => work(queries(inside))),
  }
})

testMigrations(cluster, async (pool, table) => {
  class First1700000000000 implements MigrationInterface {
    up(runner: QueryRunner) {
      return runner.createTable(new Table({ name: table, columns: [{ name: 'id', type: 'int' }] }))
    }
    down(runner: QueryRunner) {
      return runner.dropTable(table)
    }
  }
  const source = await open(pool, { migrations: [First1700000000000], migrationsTableName: `${table}_log` })
  return { up: async () => (await source.runMigrations()).length, down: () => source.undoLastMigration() }
})

import { expect, test } from 'vitest'
import type { RouterPool } from '../../../src/index.js'
import { readyPool, record, sharedCluster } from '../../support/cluster.js'

const cluster = sharedCluster({ replicas: 1 })

const onOneConnection = async (prepare?: boolean) =>
  (await readyPool(cluster(), { prepare, max: 1 })).with({ node: 'node2' })
const prepared = async (pool: RouterPool) =>
  (await pool.query('select statement from pg_prepared_statements')).rows.map((row) => row.statement)
const thrice = async (pool: RouterPool, text: string, values?: unknown[]) => {
  await pool.query(text, values)
  await pool.query(text, values)
  return (await pool.query(text, values)).rows
}

test('only repeated, parameterised reads are prepared, and only when asked', async () => {
  const text = 'select name from items where id = $1'
  const [off, on] = [await onOneConnection(), await onOneConnection(true)]
  await thrice(off, text, [1])
  expect(await thrice(on, text, [1])).toEqual([{ name: 'bolt' }])
  expect((await on.query({ text, values: [2], rowMode: 'array' })).rows).toEqual([['nut']])
  await thrice(on, 'select 1')
  await on.query('select $1::int as once', [1])
  await thrice(on.primary, 'update items set qty = $1', [1])
  expect([await prepared(off), await prepared(on), await prepared(on.primary)]).toEqual([[], [text], []])
})

test('a connection holds a bounded number', async () => {
  const pool = await onOneConnection(true)
  for (let i = 0; i < 130; i++)
    expect(await thrice(pool, `select $1::int as n${i}`, [i])).toEqual([{ [`n${i}`]: i }])
  expect(await prepared(pool)).toHaveLength(100)
  expect(await thrice(pool, 'select $1::int as n0', [5])).toEqual([{ n0: 5 }])
})

test('a table that changes, or a DEALLOCATE, goes unseen', async () => {
  const pool = await onOneConnection(true)
  const retries = record(pool, 'retry')
  const elsewhere = (text: string) =>
    cluster()
      .primary.query(text)
      .then(() => cluster().caughtUp())
  const text = 'select * from shifting where id = $1'
  await elsewhere('create table shifting as select 1 as id')
  await thrice(pool, text, [1])
  await elsewhere('alter table shifting add extra int default 2')
  expect(await thrice(pool, text, [1])).toEqual([{ id: 1, extra: 2 }])
  await elsewhere("alter table shifting alter id type text using 'one'")
  expect(await thrice(pool, text, ['one'])).toEqual([{ id: 'one', extra: 2 }])
  await pool.query('deallocate all')
  expect(await thrice(pool, text, ['one'])).toHaveLength(1)
  expect([retries, await prepared(pool)]).toEqual([[], [text]])
  await elsewhere('drop table shifting')
  await expect(pool.query(text, [1])).rejects.toMatchObject({ code: '42P01' })
})

test('DDL through the pool renews parameter types that no error would show to be stale', async () => {
  const pool = (await readyPool(cluster(), { prepare: true, max: 1 })).primary
  const text = 'select count(*)::int from events where at <= $1'
  await pool.query("create table events as select date '2030-01-01' as at")
  await thrice(pool, text, ['2030-01-01'])
  await pool.query("alter table events alter at type timestamp using at + time '06:00'")
  expect((await pool.query(text, ['2030-01-01 12:00'])).rows).toEqual([{ count: 1 }])
})

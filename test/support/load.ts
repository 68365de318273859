import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished } from 'vitest'
import type { RouterPool } from '../../src/index.js'
import type { ClusterNode } from '../../src/testing.js'
import { until } from './until.js'

const MAX_WRITES = 200_000

/** Keeps writers and readers going on each pool, and notes what every caller was told. */
export async function startLoad(
  pools: RouterPool[],
  { writers = 2, readers = 2, inTransactions = false } = {},
) {
  await pools[0]!.query('create table if not exists ledger (id int); truncate ledger')
  const load = {
    acknowledged: [] as number[],
    reads: 0,
    writeErrors: [] as string[],
    readErrors: [] as string[],
  }
  let nextId = 0
  let running = true
  const repeat = async (errors: string[], work: () => Promise<unknown>) => {
    while (running && nextId < MAX_WRITES) {
      await work().catch((error) => errors.push(error.code ?? error.message))
      // This paces the load; nothing is waited for.
      await sleep(5)
    }
  }
  const write = async (pool: RouterPool) => {
    const id = nextId++
    const text = 'insert into ledger values ($1)'
    await (inTransactions && id % 2
      ? pool.transaction((client) => client.query(text, [id]))
      : pool.query(text, [id]))
    load.acknowledged.push(id)
  }
  const read = (pool: RouterPool) => pool.query('select count(*) from items').then(() => load.reads++)
  const workers = pools.flatMap((pool) => [
    ...Array.from({ length: writers }, () => repeat(load.writeErrors, () => write(pool))),
    ...Array.from({ length: readers }, () => repeat(load.readErrors, () => read(pool))),
  ])
  const stop = async () => {
    running = false
    await Promise.all(workers)
  }
  onTestFinished(() => void (running = false))

  /** Waits until writes and reads that began after this call have succeeded. */
  const progress = async () => {
    const [id, reads] = [nextId + 10, load.reads + 10 + readers * pools.length]
    await until(
      () => (writers === 0 || load.acknowledged.at(-1)! > id) && (readers === 0 || load.reads > reads),
    )
  }

  /** Stops, and checks that every acknowledged write is on this node exactly once. */
  const verify = async (primary: ClusterNode) => {
    await progress()
    await stop()
    const { rows } = await primary.query('select id from ledger')
    const stored = new Set(rows.map((row) => row.id))
    expect(stored.size, 'doubled writes').toBe(rows.length)
    expect(
      load.acknowledged.filter((id) => !stored.has(id)),
      'lost writes',
    ).toEqual([])
    expect(load.readErrors, 'failed reads').toEqual([])
    expect(
      load.writeErrors.filter((code) => code !== 'OUTCOME_UNKNOWN'),
      'writes that were not in flight',
    ).toEqual([])
  }
  await progress()
  return Object.assign(load, { progress, stop, verify, inFlight: writers * pools.length })
}

import { randomUUID } from 'node:crypto'
import { onTestFinished } from 'vitest'
import type { RouterPool } from '../../../src/index.js'
import { until } from '../../support/until.js'

/** One caller who only reads, and some who write a row and read it back, until stopped or the test ends. */
export function startTraffic(pool: RouterPool, writers = 2) {
  const seen = {
    reads: 0,
    written: [] as string[],
    staleReads: [] as string[],
    failedReads: [] as unknown[],
    failedWrites: [] as any[],
  }
  let running = true
  const failures = () => [...seen.failedReads, ...seen.failedWrites]
  // A fault should fail the statements in flight, and not every one that follows.
  const gaveUp = () => failures().length >= 25

  async function read(name: string) {
    try {
      const { rowCount } = await pool.query('select from items where name = $1', [name])
      seen.reads++
      if (rowCount === 0) seen.staleReads.push(name)
    } catch (error) {
      seen.failedReads.push(error)
    }
  }
  async function writeAndRead() {
    const name = randomUUID()
    try {
      await pool.query('insert into items (name) values ($1)', [name])
    } catch (error) {
      return void seen.failedWrites.push(error)
    }
    seen.written.push(name)
    await read(name)
  }
  async function repeat(work: () => Promise<unknown>) {
    while (running && !gaveUp()) await work()
  }

  const works = [
    () => read(seen.written.at(-1) ?? 'bolt'),
    ...Array.from({ length: writers }, () => writeAndRead),
  ]
  const callers = Promise.all(works.map(repeat))
  async function stop() {
    running = false
    await callers
    return seen
  }
  onTestFinished(async () => void (await stop()))

  /** Resolves once more writes have been acknowledged. */
  async function progress(writes = 20) {
    const goal = seen.written.length + writes
    await until(() => seen.written.length >= goal || gaveUp())
    if (gaveUp())
      throw new Error(`Statement after statement failed, the last with ${String(failures().at(-1))}`)
  }
  return { progress, stop }
}

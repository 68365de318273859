import pg from 'pg'
import { onTestFinished } from 'vitest'
import { startCluster, type ClusterNode, type ClusterOptions } from '../../../src/testing.js'

/** A cluster that lasts as long as the test, with an empty table `t` on every node. */
export async function sandbox(options: ClusterOptions = {}) {
  const cluster = await startCluster(options)
  onTestFinished(() => cluster.stop())
  await cluster.primary.query('create table t (n int)')
  await cluster.caughtUp()
  const [node1, node2, node3] = cluster.nodes as [ClusterNode, ClusterNode, ClusterNode]
  return { cluster, node1, node2, node3 }
}

/** An application's connection, which lasts as long as the test. */
export async function connect(config: string | pg.ClientConfig) {
  const client = new pg.Client(config)
  client.on('error', () => {})
  onTestFinished(() => void client.connection.stream.destroy())
  await client.connect()
  return client
}

export async function value(node: ClusterNode, expression: string) {
  return (await node.query(`select (${expression}) as value`)).rows[0].value
}

export const insert = (node: ClusterNode, n: number) => node.query('insert into t values ($1)', [n])

export const contents = (node: ClusterNode) => value(node, 'array(select n from t order by n)')

/** Lets a test see that a promise is still pending. */
export function track<T>(promise: Promise<T>) {
  const tracked = { promise, settled: false }
  const settle = () => (tracked.settled = true)
  promise.then(settle, settle)
  return tracked
}

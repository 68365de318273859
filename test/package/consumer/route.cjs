/** Prints the node that took a write, and the one that read it back. */
module.exports = async function route(RouterPool, startCluster) {
  const cluster = await startCluster({ replicas: 1 })
  await cluster.primary.query('create table orders (id int)')
  await cluster.caughtUp()
  const pool = new RouterPool({ ...cluster.poolOptions(), catchUpMillis: 20_000, fallbackToPrimary: false })
  const node = "current_setting('cluster_name') as node"
  const write = await pool.query(`insert into orders values (1) returning ${node}`)
  const read = await pool.query(`select ${node} from orders`)
  console.log(write.rows[0].node, read.rows[0].node)
  await pool.end()
  await cluster.stop()
}

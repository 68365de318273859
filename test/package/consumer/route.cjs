/** Prints the node that took a write, the one that read it back, and why that one. */
module.exports = async function route(RouterPool, startCluster) {
  const cluster = await startCluster({ replicas: 1 })
  await cluster.primary.query('create table orders (id int)')
  await cluster.caughtUp()
  const pool = new RouterPool({ ...cluster.poolOptions(), catchUpMillis: 20_000, fallbackToPrimary: false })
  const node = "current_setting('cluster_name') as node"
  const write = await pool.query(`insert into orders values (1) returning ${node}`)
  // A read uses the primary until the catalog has answered for its names, which a busy machine can delay.
  let reason
  pool.on('route', (route) => (reason = route.reason))
  const deadline = Date.now() + 60_000
  let read
  do read = await pool.query(`select ${node} from orders`)
  while (reason === 'unknown-object' && Date.now() < deadline)
  console.log(write.rows[0].node, read.rows[0].node, reason)
  await pool.end()
  await cluster.stop()
}

// A program that owns a cluster. It says what the cluster is made of, then obeys one line of input.
// eslint-disable-next-line @typescript-eslint/no-require-imports
const { startCluster } = require(process.env.ENTRY ?? '../../../dist/testing.js')

async function main() {
  const cluster = await startCluster(JSON.parse(process.argv[2] ?? '{}'))
  if (process.env.HANDLE_SIGINT) {
    process.on('SIGINT', () => {
      void cluster.primary.query('select 42 as code').then(({ rows }) => process.exit(rows[0].code))
    })
  }
  const nodes = []
  for (const node of cluster.nodes) {
    const { rows } = await node.query(`select current_setting('data_directory') as data,
      pg_read_file('postmaster.pid') as lock,
      array(select pid from pg_stat_activity where pid <> pg_backend_pid()) as children`)
    nodes.push({ ...rows[0], peerHost: node.peerAddress.host })
  }
  await cluster.replicas[0].freeze()
  await cluster.replicas[1]?.kill()
  console.log(JSON.stringify(nodes))

  process.stdin.once('data', (line) => {
    if (String(line) === 'throw') throw new Error('Expected')
    process.stdin.destroy()
  })
}

void main()

import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'

function findPgpool() {
  for (const program of ['pgpool', '/usr/sbin/pgpool']) {
    try {
      execFileSync(program, ['--version'], { stdio: 'ignore' })
      return program
    } catch {
      // Not this one.
    }
  }
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await new Promise((resolve) => server.close(resolve))
  return port
}

/** Pgpool-II in front of the cluster, and a pool on it. Undefined where it is not installed. */
export async function startPgpool(cluster) {
  const program = findPgpool()
  if (!program) return undefined
  const directory = mkdtempSync(join(tmpdir(), 'switchyard-pgpool-'))
  const url = new URL(cluster.primary.dsn)
  const password = decodeURIComponent(url.password)
  url.port = String(await freePort())
  const settings = {
    backend_clustering_mode: 'streaming_replication',
    listen_addresses: '127.0.0.1',
    port: url.port,
    pcp_listen_addresses: '127.0.0.1',
    pcp_port: await freePort(),
    socket_dir: directory,
    pcp_socket_dir: directory,
    logdir: directory,
    pid_file_name: join(directory, 'pgpool.pid'),
    pool_passwd: join(directory, 'pool_passwd'),
    num_init_children: 16,
    load_balance_mode: 'on',
    statement_level_load_balance: 'on',
    sr_check_user: 'postgres',
    sr_check_password: password,
  }
  for (const [index, node] of cluster.nodes.entries()) {
    settings[`backend_hostname${index}`] = node.host
    settings[`backend_port${index}`] = node.port
    settings[`backend_weight${index}`] = index === 0 ? 0 : 1
  }
  const write = (name, text) => writeFileSync(join(directory, name), text, { mode: 0o600 })
  write(
    'pgpool.conf',
    Object.entries(settings)
      .map(([key, value]) => `${key} = '${value}'\n`)
      .join(''),
  )
  write('pool_passwd', `postgres:TEXT${password}\n`)
  write('pcp.conf', '')
  const flags = ['-n', '-f', join(directory, 'pgpool.conf'), '-F', join(directory, 'pcp.conf')]
  const child = spawn(program, flags, { stdio: 'ignore' })
  const exited = once(child, 'exit')
  const pool = new pg.Pool({ connectionString: url.href })
  const stop = async () => {
    await pool.end()
    child.kill('SIGINT')
    await exited
    rmSync(directory, { recursive: true })
  }
  for (let tries = 0; ; tries++) {
    try {
      await pool.query('select 1')
      return { pool, stop }
    } catch (error) {
      if (tries === 100)
        await stop().then(() => Promise.reject(new Error('Pgpool-II did not start', { cause: error })))
      await sleep(100)
    }
  }
}

import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { Option } from 'commander'
import type { Address } from '../../replication/options.js'
import { ruleOf } from '../../replication/refusal.js'
import { RouterPool } from '../../router/router-pool.js'
import { clusterStatus } from '../cluster-status.js'
import type { Subcommand } from '../command.js'
import { EXIT } from '../exit.js'
import { NODES, clusterOptions, type ClusterFlags } from '../flags.js'
import { Hooks } from '../hooks.js'
import { catchInterruptions } from '../interruption.js'
import { configure, surveyed, withFailover } from '../open-pool.js'
import { logEvents, logTo, type Log } from '../watch/log.js'
import { Metrics } from '../watch/metrics.js'
import { DEFAULT_ADDRESS, StatusServer, parseListen } from '../watch/server.js'

interface Flags extends ClusterFlags {
  readonly listen: Address | 'off'
}

const REVIEW_MILLIS = 2000

export const watch: Subcommand<string[], Flags> = {
  name: 'watch',
  description: 'keep running, and promote a standby when the primary is lost',
  argument: NODES,
  options: [
    new Option('--listen <address>', 'where to serve /metrics and /health: PORT, HOST:PORT or off')
      .default(DEFAULT_ADDRESS, `${DEFAULT_ADDRESS.host}:${DEFAULT_ADDRESS.port}`)
      .argParser(parseListen),
    ...clusterOptions('config', 'adminUser', 'allowDataLoss', 'fence', 'onRejoin', 'rejoinTimeout'),
  ],
  async run(nodes, flags, output) {
    const config = configure(nodes, flags)
    const stopped = once(catchInterruptions(), 'abort')
    const log = logTo(output)
    const hooks = new Hooks(config.hooks, flags.rejoinTimeout, ({ message, ...fields }) =>
      log(fields.outcome === 'failed' ? 'error' : 'info', 'hook', message, fields),
    )
    const metrics = new Metrics()
    const server = new StatusServer(() => clusterStatus(pool.status()), metrics)
    // First, so that a process that cannot start has touched nothing.
    const url = flags.listen === 'off' ? undefined : await server.listen(flags.listen)
    const pool = new RouterPool(withFailover(config.options, { ...hooks.options, mode: 'auto' }))
    logEvents(pool, log)
    pool.on('failover', ({ step }) => metrics.sawStep(step))
    pool.on('primary', ({ primary }) => metrics.sawPrimary(primary))
    try {
      await Promise.race([supervise(pool, metrics, log, url), stopped])
      log('info', 'stopping', 'Stopping once any promotion under way is finished or undone')
    } finally {
      await pool.end()
      await hooks.idle()
      server.close()
    }
    log('info', 'stopped', 'Stopped')
    return EXIT.ok
  },
}

/** Keeps `failoverReady` up to date while the pool lasts. Rejects if the cluster is not ours to promote in. */
async function supervise(
  pool: RouterPool,
  metrics: Metrics,
  log: Log,
  url: string | undefined,
): Promise<void> {
  const review = async (): Promise<void> => {
    // With no primary the answer is plain, and asking would hold up the failover.
    const hasPrimary = pool.status().primary !== undefined
    const refusal = hasPrimary ? await RouterPool.foreseeFailover(pool) : undefined
    if (refusal && (ruleOf(refusal) === 'managed' || ruleOf(refusal) === 'pooler')) throw refusal
    metrics.failoverReady = hasPrimary && !refusal
  }
  await surveyed(pool)
  await review()
  const names = pool.status().nodes.map(({ name }) => name)
  log('info', 'watching', `Watching ${names.join(', ')}${url ? `, with metrics at ${url}/metrics` : ''}`, {
    url,
  })
  while (!pool.ending) await sleep(REVIEW_MILLIS, undefined, { ref: false }).then(review)
}

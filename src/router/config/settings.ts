import type pg from 'pg'
import { invalidOption } from '../../errors.js'
import type { FailoverOptions } from '../../replication/options.js'
import { assertDistinct, resolveNode, withPassword, type NodeConfig, type NodeDefaults } from './nodes.js'
import type { Balancer, Consistency, RouterOptions, ViewOptions } from './options.js'
import { checkRouterOptions, checkViewOptions } from './schema.js'

export interface View {
  readonly target: 'auto' | 'primary' | 'replica'
  readonly node: string | undefined
  readonly consistency: Consistency
  readonly maxLagMillis: number
  readonly signal: AbortSignal | undefined
  readonly lazy: boolean
}

/** `RouterOptions`, checked and with every default filled in. */
export interface Settings {
  readonly nodes: readonly NodeConfig[]
  readonly nodeDefaults: NodeDefaults
  readonly view: View
  readonly catchUpMillis: number
  readonly balancer: Balancer
  readonly fallbackToPrimary: boolean
  readonly prepare: boolean
  readonly health: { readonly intervalMillis: number; readonly timeoutMillis: number }
  readonly queue: { readonly max: number; readonly timeoutMillis: number }
  readonly statements: NonNullable<RouterOptions['statements']>
  readonly failover: FailoverOptions
}

export function resolveSettings(options: RouterOptions): Settings {
  checkRouterOptions(options, '')
  const {
    primary,
    replicas = [],
    connectionString,
    consistency = 'read-your-writes',
    maxLagMillis = 5000,
    catchUpMillis = 10,
    balancer = 'least-busy',
    fallbackToPrimary = true,
    prepare = false,
    health = {},
    queue = {},
    statements = {},
    failover = {},
    ...poolOptions
  } = options
  if (primary !== undefined && connectionString !== undefined) {
    throw invalidOption('connectionString', 'cannot be given beside "primary". Use one of the two.')
  }
  // An unset environment variable would otherwise send every write to localhost.
  if ('primary' in options && (primary ?? connectionString) === undefined) {
    throw invalidOption('primary', 'is undefined. Give it a DSN or an object, or leave it out to use PGHOST.')
  }
  const shared: pg.PoolConfig = withPassword(poolOptions, options)
  const admin = failover.admin ?? {}
  const firstOption = connectionString === undefined ? 'primary' : 'connectionString'
  const nodes = resolveNode(primary ?? { connectionString }, { shared, admin }, firstOption)
  const nodeDefaults = { shared, admin, first: nodes[0]?.pool }
  nodes.forEach((node, index) => assertDistinct(node, nodes.slice(0, index), firstOption))
  for (const [index, entry] of replicas.entries()) {
    for (const node of resolveNode(entry, nodeDefaults, `replicas[${index}]`)) {
      assertDistinct(node, nodes, `replicas[${index}]`)
      nodes.push(node)
    }
  }
  return {
    nodes,
    nodeDefaults,
    view: { target: 'auto', node: undefined, consistency, maxLagMillis, signal: undefined, lazy: false },
    catchUpMillis,
    balancer,
    fallbackToPrimary,
    prepare,
    health: { intervalMillis: health.intervalMillis ?? 500, timeoutMillis: health.timeoutMillis ?? 2000 },
    queue: {
      max: queue.max ?? 50_000,
      timeoutMillis: queue.timeoutMillis ?? (Number(shared.connectionTimeoutMillis) || 30_000),
    },
    statements,
    failover,
  }
}

export function narrowView(view: View, options: ViewOptions): View {
  checkViewOptions(options, '')
  if (options.node !== undefined && (options.target ?? 'auto') !== 'auto') {
    throw invalidOption('node', 'cannot be given beside "target". Use one of the two.')
  }
  return {
    target: options.target ?? (options.node === undefined ? view.target : 'auto'),
    node: options.node ?? (options.target === undefined ? view.node : undefined),
    consistency: options.consistency ?? view.consistency,
    maxLagMillis: options.maxLagMillis ?? view.maxLagMillis,
    signal: options.signal ?? view.signal,
    lazy: options.lazy ?? view.lazy,
  }
}

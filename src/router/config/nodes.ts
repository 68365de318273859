import pg from 'pg'
import { invalidOption } from '../../errors.js'
import type { Address } from '../../replication/options.js'
import { parseDsn } from './dsn.js'
import type { NodeOptions } from './options.js'
import { mergeSsl } from './tls.js'

export interface NodeConfig {
  readonly name: string
  readonly address: Address
  readonly weight: number
  readonly promotable: boolean
  readonly priority: number
  readonly peerAddress: Address | undefined
  /** With the DSN taken apart, so that pools and probes connect alike. */
  readonly pool: pg.PoolConfig
  readonly admin: pg.ClientConfig
}

/** What every node starts from. */
export interface NodeDefaults {
  readonly shared: pg.PoolConfig
  readonly admin: pg.ClientConfig
  /** The first node. One that is given without a DSN takes its login, database, port and TLS from here. */
  readonly first?: pg.PoolConfig
}

export function resolveNode(
  entry: string | NodeOptions,
  defaults: NodeDefaults,
  option: string,
): NodeConfig[] {
  const given = typeof entry === 'string' ? { connectionString: entry } : entry
  const { name, weight = 1, promotable = true, priority = 0, peerAddress, admin = {}, ...own } = given
  const base = own.connectionString === undefined ? inherit(defaults) : defaults.shared
  const configs = layOver(base, withPassword(own, given), option)
  if (configs.length > 1 && (name ?? peerAddress ?? given.admin) !== undefined) {
    throw invalidOption(option, 'lists several hosts, so it cannot have one name, peerAddress or admin.')
  }
  return configs.map((pool) => {
    const address = addressOf(pool)
    const ownAdmin = typeof admin === 'string' ? { connectionString: admin } : admin
    const [adminConfig = pool] = layOver({ ...pool, ...defined(defaults.admin) }, ownAdmin, `${option}.admin`)
    return {
      name: name ?? `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`,
      address,
      weight,
      promotable,
      priority,
      peerAddress: peerAddress && { host: peerAddress.host, port: Number(peerAddress.port) },
      pool,
      admin: adminConfig,
    }
  })
}

export function assertDistinct(node: NodeConfig, others: readonly NodeConfig[], option: string): void {
  const { host, port } = node.address
  const database = node.pool.database
  for (const other of others) {
    if (other.address.host === host && other.address.port === port && other.pool.database === database) {
      throw invalidOption(option, `is the same server as node "${other.name}". List each server once.`)
    }
    if (other.name === node.name) throw invalidOption(option, `repeats the node name "${node.name}".`)
  }
}

/** `pg.Pool` hides the password of its options from enumeration, so a spread loses it. */
export function withPassword<T extends pg.ClientConfig>(copy: T, original: pg.ClientConfig): T {
  return original.password === undefined ? copy : { ...copy, password: original.password }
}

function inherit({ shared, first = {} }: NodeDefaults): pg.PoolConfig {
  const { user, password, database, port, ssl, options } = first
  return { ...defined({ user, password, database, port, ssl, options }), ...defined(shared) }
}

function layOver(base: pg.PoolConfig, own: pg.PoolConfig, option: string): pg.PoolConfig[] {
  const { connectionString, ...merged } = { ...defined(base), ...defined(own) }
  if (connectionString === undefined) return [merged]
  return parseDsn(connectionString, option).map((dsn) => ({
    ...merged,
    ...dsn,
    ...defined({ ssl: mergeSsl(merged.ssl, dsn.ssl, option) }),
  }))
}

function defined<T extends object>(config: T): T {
  return Object.fromEntries(Object.entries(config).filter(([, value]) => value !== undefined)) as T
}

export function addressOf(config: pg.ClientConfig): Address {
  return {
    host: config.host || process.env.PGHOST || pg.defaults.host || 'localhost',
    port: Number(config.port || process.env.PGPORT || pg.defaults.port),
  }
}

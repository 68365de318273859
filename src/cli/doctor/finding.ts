import pg from 'pg'
import type { NodeFacts, Setting } from './facts.js'

/** `error`: a failover would be refused, or could lose acknowledged writes or leave the cluster broken. */
export type Severity = 'error' | 'warning' | 'info'

export interface Fix {
  readonly node: string
  /** To be run one by one as a superuser. */
  readonly sql: readonly string[]
  /** Whether the node must then be restarted. */
  readonly restart: boolean
}

export interface Finding {
  readonly check: string
  readonly severity: Severity
  readonly message: string
  /** Empty where SQL cannot mend it, or cannot be trusted to from what is known. */
  readonly fixes: readonly Fix[]
}

export const RELOAD = 'SELECT pg_reload_conf();'
const NEEDS_RESTART = /^(max_(?!slot_)|wal_l|recovery_target)/

export function finding(
  check: string,
  severity: Severity,
  message: string,
  fixes: readonly Fix[] = [],
): Finding {
  return { check, severity, message, fixes }
}

export function runOn({ name }: NodeFacts, ...sql: string[]): Fix {
  return { node: name, sql, restart: false }
}

export function alterSystem(setting: Setting, value: string): string {
  return `ALTER SYSTEM SET ${setting} = ${pg.escapeLiteral(value).trim()};`
}

export function setOn(nodes: readonly NodeFacts[], setting: Setting, value: string): Fix[] {
  const restart = NEEDS_RESTART.test(setting)
  return nodes.map(({ name }) => ({
    node: name,
    sql: [alterSystem(setting, value), ...(restart ? [] : [RELOAD])],
    restart,
  }))
}

export function listed(items: readonly { name: string }[]): string {
  return items.map(({ name }) => name).join(', ')
}

import type { Marker } from '../../health/marker.js'

/** As many as the checks need. Numbers are in each setting's own unit. */
export const SETTINGS = [
  'server_version',
  'server_version_num',
  'cluster_name',
  'synchronous_standby_names',
  'synchronous_commit',
  'default_transaction_read_only',
  'fsync',
  'primary_slot_name',
  'wal_keep_size',
  'max_slot_wal_keep_size',
  'hot_standby_feedback',
  'wal_log_hints',
  'data_checksums',
  'recovery_target_timeline',
  'recovery_min_apply_delay',
  'wal_level',
  'max_connections',
  'max_worker_processes',
  'max_wal_senders',
  'max_prepared_transactions',
  'max_locks_per_transaction',
  'max_replication_slots',
] as const

export type Setting = (typeof SETTINGS)[number]

export interface Slot {
  readonly name: string
  readonly logical: boolean
  readonly active: boolean
  /** It needs WAL that has been removed. */
  readonly lost: boolean
  /** A standby's copy of one of the primary's logical slots, from PostgreSQL 17. */
  readonly synced: boolean
  readonly retainedBytes: number
}

/** An `ALTER ROLE` or `ALTER DATABASE` setting of `synchronous_commit`. */
export interface Override {
  readonly role: string | null
  readonly database: string | null
  readonly value: string
}

/** What the admin role cannot do. */
export interface Lacks {
  readonly roles: readonly string[]
  readonly functions: readonly string[]
  readonly parameters: readonly string[]
  readonly replication: boolean
}

/** A node that answered. It holds no password. */
export interface NodeFacts {
  readonly name: string
  readonly promotable: boolean
  readonly cluster: string
  readonly standby: boolean
  readonly timeline: number
  readonly receiving: boolean
  readonly paused: boolean
  readonly marker: Marker | undefined
  /** Whether a router in auto mode has recorded the quorum here. */
  readonly hasCharter: boolean
  readonly settings: Readonly<Record<Setting, string>>
  /** The admin login has its own `synchronous_commit`, which hides the server's. */
  readonly commitLevelHidden: boolean
  /** What it is called in `synchronous_standby_names`. Undefined if the login may not read that. */
  readonly replicationName: string | undefined
  readonly conninfo: 'none' | 'keywords' | 'url' | 'url-with-query'
  readonly restoresFromArchive: boolean
  /** Application names, in lower case, of those who stream from it. */
  readonly senders: readonly string[]
  readonly slots: readonly Slot[]
  readonly overrides: readonly Override[]
  readonly admin: string
  readonly database: string
  /** The login that applications use. */
  readonly user: string | undefined
  /** Undefined for a superuser. */
  readonly lacks: Lacks | undefined
}

export interface Facts {
  readonly nodes: readonly NodeFacts[]
  readonly absent: readonly { readonly name: string; readonly cause: string }[]
  /** The coordinator's own verdict. */
  readonly refusal: { readonly rule: string | undefined; readonly message: string } | undefined
  readonly allowsDataLoss: boolean
}

export function grantsOnParameters({ settings }: Pick<NodeFacts, 'settings'>): boolean {
  return Number(settings.server_version_num) >= 150_000
}

import { isFenced, namesSuccessor, timelineKnownTo } from './marker.js'
import type { Observation } from './observation.js'

export interface NodeReport {
  readonly name: string
  readonly up: boolean
  /** The last thing it said. What a node knew still counts while it is down. */
  readonly seen: Observation | undefined
}

export type NoWritesReason = 'none-found' | 'tie' | 'superseded' | 'fenced' | 'promoting'

/** Who leads, as far as the observations show. */
export interface Topology {
  /** The system identifier and database that the nodes must share. */
  readonly cluster: string | undefined
  /** The node whose history is current. It may be fenced for a switchover, and still serve reads. */
  readonly primary: string | undefined
  readonly timeline: number
  /** Set whenever writes must wait. */
  readonly noWrites: NoWritesReason | undefined
}

export const UNKNOWN_TOPOLOGY: Topology = {
  cluster: undefined,
  primary: undefined,
  timeline: 0,
  noWrites: 'none-found',
}

export function clusterOf(seen: Observation): string {
  return `${seen.systemId ?? ''}/${seen.database}`
}

export function belongsTo(cluster: string | undefined, seen: Observation): boolean {
  if (cluster === undefined) return false
  // A server without the control functions can be told apart only by its database.
  const comparable = seen.systemId !== undefined && !cluster.startsWith('/')
  return comparable ? cluster === clusterOf(seen) : cluster.slice(cluster.indexOf('/') + 1) === seen.database
}

/**
 * @param reports The configured primary comes first.
 * @param settled The cluster that has had a primary, which stays ours while any node is in it.
 */
export function assessTopology(reports: readonly NodeReport[], settled: string | undefined): Topology {
  const cluster = chooseCluster(reports, settled)
  const members = reports.flatMap(({ name, up, seen }) =>
    seen && belongsTo(cluster, seen) ? [{ name, up, seen, timeline: seen.wal?.timeline ?? 0 }] : [],
  )
  const timeline = Math.max(
    0,
    ...members.map((node) => Math.max(node.timeline, timelineKnownTo(node.seen.marker))),
  )
  const writable = members.filter((node) => node.up && !node.seen.standby)
  // A server without WAL functions cannot show its history, so it ties with any other.
  const newest = writable.filter((node) => !node.seen.wal || node.timeline === timeline)
  const [leader] = newest
  if (!leader || newest.length > 1) {
    const noWrites = leader ? 'tie' : writable.length > 0 ? 'superseded' : 'none-found'
    return { cluster, primary: undefined, timeline, noWrites }
  }
  const promoting = members.some((node) => node.up && namesSuccessor(node.seen.marker, timeline))
  const noWrites = isFenced(leader.seen.marker) ? 'fenced' : promoting ? 'promoting' : undefined
  // Once a successor may be taking writes, the old primary's data can no longer be called current.
  return { cluster, primary: promoting ? undefined : leader.name, timeline, noWrites }
}

function chooseCluster(reports: readonly NodeReport[], settled: string | undefined): string | undefined {
  const clusters = reports.flatMap(({ seen }) => (seen ? [clusterOf(seen)] : []))
  if (settled !== undefined && clusters.includes(settled)) return settled
  if (reports[0]?.seen) return clusterOf(reports[0].seen)
  const votes = (cluster: string): number => clusters.filter((other) => other === cluster).length
  const [first, second] = [...new Set(clusters)].sort((a, b) => votes(b) - votes(a))
  return first !== undefined && second !== undefined && votes(first) === votes(second) ? undefined : first
}

import { maxLsn, type Lsn } from '../../health/lsn.js'
import type { NodeHealth } from '../../health/node-health.js'
import type { Call } from '../call.js'
import type { Fleet } from '../fleet.js'
import type { RouterNode } from '../router-node.js'

/**
 * The standbys that may serve a read while there is no primary to compare them with: those that have
 * replayed all that any standby received. Empty if the read must wait.
 */
export function mostAdvancedStandbys(fleet: Fleet, call: Call): RouterNode[] {
  const { monitor } = fleet
  const live = fleet.nodes.filter(
    ({ health, isStandby }) => isStandby && health.up && monitor.isMember(health),
  )
  const serving = (nodes: RouterNode[]): RouterNode[] => nodes.filter((node) => node.weight > 0)
  if (call.freshFrom === -Infinity && call.writtenBy === -Infinity && call.scope.token === 'nothing') {
    return fleet.standbys.slice()
  }
  const { timeline } = monitor.topology
  const last = monitor.lastPrimary
  // Standbys may have moved on to a primary that this router cannot reach.
  const movedOn = last !== undefined && last.timeline < timeline
  const standbys = live.filter(({ health }) =>
    movedOn ? health.seen?.wal?.timeline === timeline : health.seen?.wal && monitor.followsPrimary(health),
  )
  const since = Math.max(monitor.writesStoppedAt, call.writtenBy)
  if (standbys.some(({ health }) => health.seenAt < since)) return []
  call.furthestReceived ??= standbys.reduce((lsn, { health }) => maxLsn(lsn, received(health)), 0n)
  // A crash can take back WAL that a standby had received.
  const furthestNow = standbys.reduce((lsn, { health }) => maxLsn(lsn, received(health)), 0n)
  const goal = call.furthestReceived < furthestNow ? call.furthestReceived : furthestNow
  const freshFrom = movedOn || !last?.sample ? -Infinity : last.sample.at - call.view.maxLagMillis
  return serving(standbys.filter(({ health }) => health.freshAsOf >= freshFrom && hasReplayed(health, goal)))
}

function received(health: NodeHealth): Lsn {
  return maxLsn(health.seen?.wal?.standby?.received ?? 0n, health.replayed)
}

function hasReplayed(health: NodeHealth, goal: Lsn): boolean {
  if (health.replayed >= goal) return true
  const wal = health.seen?.wal
  // WAL that ends on a page boundary may end in half a record, which is never replayed.
  const endsMidRecord = wal !== undefined && goal % BigInt(wal.layout.pageBytes) === 0n
  return endsMidRecord && received(health) >= goal && health.replayIsStill && !wal.paused
}

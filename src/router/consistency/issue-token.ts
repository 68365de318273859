import type { Fleet } from '../fleet.js'
import type { Scope } from './scope.js'
import type { Token } from './token.js'

/** A token for everything that reads in this scope must see. With no primary to ask, it says "use the primary". */
export async function issueToken(fleet: Fleet, scope: Scope): Promise<Token> {
  const { token } = scope
  if (scope.wroteAt === -Infinity && isSound(token, fleet)) return token
  const { monitor } = fleet
  // The primary's position now covers whatever an inherited token stood for, understood or not.
  const after = token === 'nothing' ? scope.wroteAt : performance.now()
  if (!monitor.surveyed) await monitor.firstSurvey
  if (!monitor.samples.firstAfter(after)) await fleet.primary?.probe()
  const sample = monitor.samples.firstAfter(after)
  const timeline = monitor.lastPrimary?.timeline
  if (!sample || timeline === undefined || fleet.clusterTag === undefined) return 'primary'
  const own = { cluster: fleet.clusterTag, timeline, position: sample.inserted }
  // The token may come from a process that has seen a failover which this one has not.
  const isNewer = typeof token === 'object' && token.cluster === own.cluster && token.timeline > timeline
  return isNewer ? 'primary' : own
}

function isSound(token: Token, { monitor, clusterTag }: Fleet): boolean {
  if (typeof token === 'string') return token === 'nothing'
  const { timeline } = monitor.topology
  const isReached = token.timeline === timeline && token.position <= (monitor.samples.latest?.inserted ?? -1n)
  return token.cluster === clusterTag && (token.timeline < timeline || isReached)
}

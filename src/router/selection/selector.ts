import { RouterError } from '../../errors.js'
import { maxLsn, type Lsn } from '../../health/lsn.js'
import type { Call } from '../call.js'
import type { Settings } from '../config/settings.js'
import type { RouteReason } from '../events.js'
import type { Fleet } from '../fleet.js'
import type { RouterNode } from '../router-node.js'
import { describeNode } from '../status.js'
import type { Line } from '../waiting.js'
import { createBalancer, type Pick } from './balancer.js'
import { mostAdvancedStandbys } from './headless.js'
import { noReplica, permanentObstacle } from './refusals.js'

/** A node to use, or a line to wait in before choosing again. */
export type Choice = RouterNode | Line

/** Any time at all that a sample can have, so any sample of the current history will do. */
const ANY_SAMPLE = 0

/** Chooses the node for a call from what is known now. It never waits. */
export class Selector {
  readonly #fleet: Fleet
  readonly #settings: Settings
  readonly #pick: Pick
  #turn = 0

  constructor(fleet: Fleet, settings: Settings) {
    this.#fleet = fleet
    this.#settings = settings
    this.#pick = createBalancer(settings.balancer)
  }

  choose(call: Call): Choice {
    call.reason = call.intent
    if (!this.#fleet.monitor.surveyed) return this.#fleet.advanced
    if (call.view.node !== undefined) return this.#named(call, call.view.node)
    return call.demand === 'primary' ? this.#writable() : this.#forRead(call)
  }

  #named(call: Call, name: string): Choice {
    const node = this.#fleet.named(name)
    if (!node.health.surveyed) return this.#fleet.advanced
    const strayWrite = call.opensWrites && !node.isStandby && node !== this.#fleet.writable
    if (node.health.up && !strayWrite) return node
    const { detail } = describeNode(node, this.#fleet.monitor)
    throw new RouterError('NODE_UNAVAILABLE', `${name} cannot take this: ${detail}.`, {
      cause: node.health.failure?.error,
    })
  }

  #writable(): Choice {
    const fleet = this.#fleet
    // A write sent to a dying server ends in doubt, and one that waits for the probe does not.
    if (fleet.writable) return fleet.writable.isSuspect ? fleet.advanced : fleet.writable
    const obstacle = permanentObstacle(fleet)
    if (obstacle) throw obstacle
    return fleet.monitor.topology.noWrites === 'tie' ? fleet.advanced : fleet.changed
  }

  #forRead(call: Call): Choice {
    const fleet = this.#fleet
    const { primary, monitor } = fleet
    if (!fleet.writable && call.view.consistency === 'strong') return this.#writable()

    let { writtenBy } = call
    let position = 0n
    const { token } = call.scope
    if (token !== 'nothing' && call.view.consistency === 'read-your-writes') {
      if (token === 'primary' || token.cluster !== fleet.clusterTag) return this.#forToken(call)
      if (token.timeline > monitor.topology.timeline) return this.#forNewerToken(call)
      // What survived of an older history lies before every position of this one.
      if (token.timeline < monitor.topology.timeline) writtenBy = Math.max(writtenBy, ANY_SAMPLE)
      else position = token.position
    }
    if (!primary) return this.#withoutPrimary(call)

    const usable = this.#usableStandbys(call)
    const fit = usable.filter(
      ({ health }) =>
        health.freshAsOf >= call.freshFrom &&
        (health.completeAsOf > writtenBy || writtenBy === -Infinity) &&
        health.replayed >= position,
    )
    const picked = fit.length > 0 ? this.#pick(fit) : undefined
    if (picked) return picked
    const measurable = usable.filter(
      (node) => monitor.samples.latest && node.health.seen?.wal && !fit.includes(node),
    )
    if (measurable.length === 0) return this.#fallBack(call, primary, 'no-replica')
    return this.#catchUp(call, primary, measurable, writtenBy, position)
  }

  #usableStandbys(call: Call): readonly RouterNode[] {
    const { standbys } = this.#fleet
    const toleratesLag = call.view.maxLagMillis > this.#settings.view.maxLagMillis
    const isInTime = (node: RouterNode): boolean => toleratesLag || !node.health.lagging
    const isUntroubled = (node: RouterNode): boolean =>
      isInTime(node) &&
      !call.failedOn?.includes(node) &&
      (node.avoidUntil < call.startedAt || node.avoidUntil < performance.now())
    if (standbys.every(isUntroubled)) return standbys
    const untroubled = standbys.filter(isUntroubled)
    // With nowhere else to go, a replica gets another try.
    return untroubled.length > 0 || this.mayFallBack(call) ? untroubled : standbys.filter(isInTime)
  }

  /** Learns which position the read needs, and has the replicas polled for it. */
  #catchUp(call: Call, primary: RouterNode, replicas: RouterNode[], writtenBy: number, token: Lsn): Choice {
    const { monitor, advanced } = this.#fleet
    const { samples } = monitor
    const awaited = replicas.filter((node) => node.chaser.isWorthWaitingFor())
    const mayFallBack = this.mayFallBack(call)
    if (primary.health.overloaded) return this.#fallBack(call, primary, 'replicas-behind')
    if (awaited.length === 0 && mayFallBack) return this.#fallBack(call, primary, 'replicas-behind')

    const latest = samples.latest
    const tokenIsAhead = latest !== undefined && token > latest.inserted
    const sampleAfter = Math.max(writtenBy, call.freshFrom, tokenIsAhead ? call.startedAt : -Infinity)
    if (!latest || latest.at <= sampleAfter) {
      monitor.refreshPosition(primary.health, sampleAfter)
      return advanced
    }
    if (tokenIsAhead) return this.#forToken(call)
    const written = writtenBy === -Infinity ? undefined : samples.firstAfter(writtenBy)?.inserted
    const flushed = call.freshFrom === -Infinity ? undefined : samples.firstAfter(call.freshFrom)?.flushed
    const needed = maxLsn(token, maxLsn(written ?? 0n, flushed ?? 0n))
    // Polling one replica is nearly always enough, and costs the least.
    const first = awaited.find((node) => node.chaser.isChasing) ?? awaited[this.#turn++ % awaited.length]
    for (const node of awaited) {
      if (node === first) node.chaser.chase(needed)
      else node.chaser.chaseSoon(needed)
    }
    return advanced
  }

  #forToken(call: Call): Choice {
    call.reason = 'token'
    if (call.demand === 'replica') throw noReplica(this.#fleet)
    return this.#writable()
  }

  /** The token may come from a process that has seen a failover which this one has not. */
  #forNewerToken(call: Call): Choice {
    const { monitor, nodes, advanced } = this.#fleet
    const unasked = nodes.filter(
      ({ health }) => health.up && !health.overloaded && health.seenAt < call.startedAt,
    )
    for (const node of unasked) void monitor.probe(node.health)
    return unasked.length > 0 ? advanced : this.#forToken(call)
  }

  #withoutPrimary(call: Call): Choice {
    const standbys = mostAdvancedStandbys(this.#fleet, call)
    const usable = standbys.filter((node) => node.avoidUntil < performance.now())
    const untried = usable.filter((node) => !call.failedOn?.includes(node))
    call.reason = 'no-primary'
    const picked = usable.length > 0 ? this.#pick(untried.length > 0 ? untried : usable) : undefined
    if (picked) return picked
    const anyStandby = this.#fleet.nodes.some((node) => node.isStandby && node.health.up)
    return anyStandby ? this.#fleet.advanced : this.#writable()
  }

  mayFallBack(call: Call): boolean {
    return this.#settings.fallbackToPrimary && call.demand !== 'replica'
  }

  #fallBack(call: Call, primary: RouterNode, reason: RouteReason): Choice {
    if (!this.mayFallBack(call)) throw noReplica(this.#fleet)
    call.reason = reason
    return primary
  }
}

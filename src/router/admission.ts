import { RouterError, codeOf } from '../errors.js'
import { failureKind } from '../health/direct-connection.js'
import type { Call } from './call.js'
import type { Settings } from './config/settings.js'
import type { Connection } from './connections/connection.js'
import type { Announcer } from './events.js'
import type { Fleet } from './fleet.js'
import type { RouterNode } from './router-node.js'
import { noPrimary, poolEnded } from './selection/refusals.js'
import { Selector } from './selection/selector.js'
import { Line, WaitingRoom, unlessAborted } from './waiting.js'

const AVOID_MILLIS = 250
const MAX_CONNECT_FAILURES = 5
const TOO_MANY_CONNECTIONS = '53300'

/** Gets a call its connection: chooses a node, queues for it, and chooses again when things change. */
export class Admission {
  readonly room: WaitingRoom
  readonly #fleet: Fleet
  readonly #selector: Selector
  readonly #announcer: Announcer
  #paused = false
  #ending = false

  constructor(fleet: Fleet, settings: Settings, announcer: Announcer) {
    this.#fleet = fleet
    this.#selector = new Selector(fleet, settings)
    this.#announcer = announcer
    this.room = new WaitingRoom(settings.queue)
  }

  get paused(): boolean {
    return this.#paused
  }

  set paused(paused: boolean) {
    this.#paused = paused
    this.#fleet.wakeAll()
  }

  /** From now on a call may finish what it is doing, but not queue. */
  stopQueueing(): void {
    this.#ending = true
    this.#fleet.wakeAll()
  }

  overdue(): Error {
    if (this.#paused)
      return new RouterError('QUEUE_TIMEOUT', 'The pool stayed paused for longer than queue.timeoutMillis.')
    if (!this.#fleet.writable) return noPrimary(this.#fleet)
    return new RouterError('QUEUE_TIMEOUT', 'No node became fit for this within queue.timeoutMillis.')
  }

  async acquire(call: Call): Promise<Connection> {
    const fleet = this.#fleet
    for (;;) {
      const { stopped } = call
      if (stopped) throw stopped
      const choice = this.#paused ? fleet.changed : this.#selector.choose(call)
      if (choice instanceof Line) {
        await this.#wait(choice, call)
        continue
      }
      const { connections, outOfRotation } = choice
      const { writable } = fleet
      call.node = choice
      if (!connections.reserve() && !(await this.#wait(connections.line, call))) continue
      let connection: Connection
      try {
        connection = await (call.signal ? connectUnlessAborted(choice, call.signal) : connections.connect())
      } catch (error) {
        await this.#afterConnectFailure(call, choice, error)
        continue
      }
      if (connection.hidesWarnings ?? choice.health.seen?.hidesWarnings) await connection.showWarnings()
      // Connecting takes time, in which the node may have lost its role.
      const stillSuits = fleet.writable === writable && choice.outOfRotation === outOfRotation
      if (stillSuits && !connection.lost && !call.cancelled) return connection
      connection.client.release()
    }
  }

  #wait(line: Line, call: Call): Promise<boolean> {
    const { advanced, monitor, writable } = this.#fleet
    const { stopped } = call
    if (stopped) throw stopped
    if (line === advanced && !monitor.surveyed) return this.room.waitForSurvey(line, call)
    const isBrief = line === advanced && writable !== undefined && this.#selector.mayFallBack(call)
    if (this.#ending && !isBrief) throw poolEnded()
    return this.room.wait(line, call, !isBrief)
  }

  async #afterConnectFailure(call: Call, node: RouterNode, error: unknown): Promise<void> {
    if (error instanceof RouterError) throw error
    const mayPass = failureKind(error) !== 'rejected' && codeOf(error) !== TOO_MANY_CONNECTIONS
    const hasAlternative = node.isStandby && call.view.node === undefined
    const attemptsLeft = ++call.connectFailures < MAX_CONNECT_FAILURES + this.#fleet.nodes.length
    if (!attemptsLeft || !(mayPass || hasAlternative)) throw error
    this.#announcer.announce('retry', { node: node.name, reason: 'connect-failed', code: codeOf(error) })
    node.avoidUntil = performance.now() + AVOID_MILLIS
    if (!node.health.up) return
    const probed = node.probe()
    if (hasAlternative) return
    let isProbed = false
    void probed.then(() => {
      isProbed = true
      this.#fleet.advanced.wakeAll()
    })
    const { writable } = this.#fleet
    while (!isProbed && this.#fleet.writable === writable) await this.#wait(this.#fleet.advanced, call)
  }
}

function connectUnlessAborted(node: RouterNode, signal: AbortSignal): Promise<Connection> {
  const connecting = node.connections.connect()
  return unlessAborted(connecting, signal).catch((error: unknown) => {
    connecting.then(
      (connection) => connection.client.release(),
      () => undefined,
    )
    throw error
  })
}

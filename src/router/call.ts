import type { Lsn } from '../health/lsn.js'
import type { View } from './config/settings.js'
import type { Scope } from './consistency/scope.js'
import type { RouteReason } from './events.js'
import type { RouterNode } from './router-node.js'
import { aborted, type Patience } from './waiting.js'

export type Demand =
  | 'primary'
  /** A fit replica, or else the primary. */
  | 'read'
  /** A write sent to the replica view, which must fail there and not succeed on the primary by chance. */
  | 'replica'

/** One caller's need for a connection, fixed when the call was made, and what has been tried for it. */
export class Call implements Patience {
  readonly view: View
  readonly scope: Scope
  readonly signal: AbortSignal | undefined
  readonly startedAt = performance.now()
  /** A read must see every commit made by this time. */
  readonly writtenBy: number
  /** And everything that was flushed by this one. */
  readonly freshFrom: number
  demand: Demand = 'primary'
  mayWrite = true
  /** Writes may follow on the connection, even if this statement is none. */
  opensWrites = true
  /** Why the demand is what it is. */
  intent: RouteReason = 'requested'
  /** The node that was chosen last, and why. */
  node: RouterNode | undefined
  reason: RouteReason = 'requested'
  deadline: number | undefined
  interrupt: ((error: Error) => void) | undefined
  /** Set when its lazy client no longer wants it. */
  cancelled: Error | undefined
  /** Later statements depend on the connection that this one gets. */
  opensSession = false
  /** Nodes on which the statement failed. */
  failedOn: RouterNode[] | undefined
  connectFailures = 0
  /** With no primary: the furthest position that any standby had received when the read first looked. */
  furthestReceived: Lsn | undefined

  constructor(view: View, scope: Scope) {
    this.view = view
    this.scope = scope
    this.signal = view.signal
    this.freshFrom = this.startedAt - view.maxLagMillis
    if (view.consistency === 'strong') this.writtenBy = this.startedAt
    else this.writtenBy = view.consistency === 'bounded' ? -Infinity : scope.wroteAt
  }

  /** Why nothing more may be sent for it. */
  get stopped(): Error | undefined {
    return this.cancelled ?? (this.signal?.aborted ? aborted(this.signal) : undefined)
  }

  cancel(error: Error): void {
    this.cancelled = error
    this.interrupt?.(error)
  }
}

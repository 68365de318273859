import type { Lsn } from '../../health/lsn.js'
import type { Monitor } from '../../health/monitor.js'
import type { NodeHealth } from '../../health/node-health.js'

const POLLS_WITHOUT_PAUSE = 2
const RESERVE_MILLIS = 4
const MIN_BACKOFF_MILLIS = 2
const MAX_BACKOFF_MILLIS = 250

/**
 * Polls one replica until it has replayed what waiting reads need. A replica that takes too long owes that
 * position, and no read waits for it again until it has paid.
 */
export class Chaser {
  readonly #health: NodeHealth
  readonly #monitor: Monitor
  readonly #limitMillis: number
  readonly #onGiveUp: () => void
  #goal: Lsn | undefined
  #furthest: Lsn = 0n
  #since = 0
  #polls = 0
  #owing = false
  #deadline: NodeJS.Timeout | undefined
  #nextPoll: NodeJS.Timeout | undefined
  #extended = false
  #reserve: Lsn = 0n
  #reserveTimer: NodeJS.Timeout | undefined

  constructor(health: NodeHealth, monitor: Monitor, limitMillis: number, onGiveUp: () => void) {
    this.#health = health
    this.#monitor = monitor
    this.#limitMillis = limitMillis
    this.#onGiveUp = onGiveUp
  }

  /** Whether a read may wait for this replica. Asking keeps an eye on one that owes. */
  isWorthWaitingFor(): boolean {
    if (!this.#owing) return true
    const backoff = (performance.now() - this.#since) / 4
    this.#pollIn(Math.min(MAX_BACKOFF_MILLIS, Math.max(MIN_BACKOFF_MILLIS, backoff)))
    return false
  }

  get isChasing(): boolean {
    return this.#goal !== undefined
  }

  chase(position: Lsn): void {
    if (position > this.#furthest) this.#furthest = position
    if (this.#goal === undefined) this.#begin(position)
  }

  /** For when another replica is being chased, and will most likely do. */
  chaseSoon(position: Lsn): void {
    this.#reserve = position
    if (this.#reserveTimer) return
    this.#reserveTimer = setTimeout(() => {
      this.#reserveTimer = undefined
      if (this.#health.replayed < this.#reserve) this.chase(this.#reserve)
    }, RESERVE_MILLIS).unref()
  }

  /** Call after every answer from the replica. */
  answered(): void {
    if (this.#goal === undefined) return
    // After a crash or a failover, the position may be one that no server will reach.
    const newest = this.#monitor.samples.latest
    const obsolete = !newest || (this.#goal > newest.inserted && this.#goal > newest.flushed)
    if (obsolete || this.#health.replayed >= this.#goal) {
      const more = !obsolete && !this.#owing && this.#furthest > this.#health.replayed
      this.#goal = undefined
      this.#owing = false
      if (more) this.#begin(this.#furthest)
      else this.#furthest = 0n
    } else if (!this.#owing) {
      if (++this.#polls < POLLS_WITHOUT_PAUSE) this.#poll()
      else this.#pollIn(1)
    }
  }

  #begin(goal: Lsn): void {
    this.#goal = goal
    this.#since = performance.now()
    this.#polls = 0
    this.#extended = false
    this.#deadline = this.#deadline?.refresh() ?? setTimeout(() => this.#expire(), this.#limitMillis).unref()
    this.#poll()
  }

  #expire(): void {
    if (this.#goal === undefined || this.#owing) return
    // With no recent answer, it may be this process that was slow.
    if (!this.#extended && this.#health.replayedAt < this.#since + this.#limitMillis / 2) {
      this.#extended = true
      this.#deadline?.refresh()
      return
    }
    // Timers run before I/O, and the answer may be waiting in the socket.
    const since = this.#since
    setImmediate(() => {
      if (this.#goal === undefined || this.#since !== since) return
      this.#owing = true
      this.#onGiveUp()
    })
  }

  #poll(): void {
    this.#monitor.refreshPosition(this.#health, this.#since)
  }

  #pollIn(millis: number): void {
    if (this.#nextPoll) return
    this.#nextPoll = setTimeout(() => {
      this.#nextPoll = undefined
      if (this.#goal !== undefined) this.#poll()
    }, millis).unref()
  }
}

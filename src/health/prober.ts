import { asError, codeOf } from '../errors.js'
import { DirectConnection, SilenceError, type DirectConfig, type TextRow } from './direct-connection.js'
import { parseLsn, type Lsn } from './lsn.js'
import {
  BASIC_PROBE,
  FULL_PROBE,
  PRIMARY_POSITION,
  STANDBY_POSITION,
  readObservation,
  readPrimaryPosition,
  type Observation,
  type PrimaryPosition,
} from './observation.js'

/** Every `at` is the moment the probe was sent: what it saw is at least that recent. */
export interface ProbeListener {
  observed(observation: Observation, at: number): void
  sampled(position: PrimaryPosition, at: number): void
  replayed(position: Lsn, at: number): void
  failed(error: Error, at: number): void
  /** Milliseconds until the next routine probe. */
  interval(): number
}

/** Not supported (Aurora), not there, or not granted. */
const NO_WAL_FUNCTIONS = new Set(['0A000', '42883', '42501'])

/** Probes one node over a connection of its own. Requests made while one runs share the next. */
export class Prober {
  readonly #config: DirectConfig
  readonly #timeoutMillis: number
  readonly #listener: ProbeListener
  #connection: DirectConnection | undefined
  #last: Observation | undefined
  #probeText = FULL_PROBE
  #timer: NodeJS.Timeout | undefined
  /** When the request now in flight was sent. */
  #askedAt = -Infinity
  #running = false
  #stopped = false
  #positionWanted = false
  #nextProbe: { done: Promise<void>; resolve: () => void } | undefined

  constructor(config: DirectConfig, timeoutMillis: number, listener: ProbeListener) {
    this.#config = { ...config, application_name: 'pg-switchyard probe' }
    this.#timeoutMillis = timeoutMillis
    this.#listener = listener
  }

  /** Resolves once a probe that began after this call has been reported, whatever it found. */
  probe(): Promise<void> {
    if (this.#stopped) return Promise.resolve()
    if (!this.#nextProbe) {
      let resolve!: () => void
      this.#nextProbe = { done: new Promise((settle) => (resolve = settle)), resolve }
    }
    const { done } = this.#nextProbe
    void this.#run()
    return done
  }

  /** Asks for the node's position alone, which costs the server far less than a probe. */
  refreshPosition(newerThan: number): void {
    if (this.#askedAt > newerThan || this.#positionWanted) return
    this.#positionWanted = true
    // After this turn of the event loop, so that one answer covers every write that finishes in it.
    setImmediate(() => void this.#run())
  }

  stop(): void {
    this.#stopped = true
    clearTimeout(this.#timer)
    this.#connection?.close()
    this.#nextProbe?.resolve()
  }

  async #run(): Promise<void> {
    if (this.#running) return
    this.#running = true
    while (!this.#stopped && (this.#nextProbe || this.#positionWanted)) {
      const requested = this.#nextProbe
      this.#nextProbe = undefined
      this.#positionWanted = false
      if (requested || !(await this.#readPosition())) await this.#probeAndSchedule()
      requested?.resolve()
    }
    this.#running = false
  }

  /** False if it takes a whole probe to say what is going on. */
  async #readPosition(): Promise<boolean> {
    const last = this.#last
    if (!last?.wal || !this.#connection || this.#connection.closed) return false
    const at = (this.#askedAt = performance.now())
    try {
      const row = await this.#ask(this.#connection, last.standby ? STANDBY_POSITION : PRIMARY_POSITION)
      this.#askedAt = -Infinity
      if (last.standby) this.#listener.replayed(parseLsn(row.replayed ?? ''), at)
      else this.#listener.sampled(readPrimaryPosition(row, last.wal.layout), at)
    } catch (error) {
      this.#askedAt = -Infinity
      if (!(error instanceof SilenceError)) return false
      if (!this.#stopped) this.#listener.failed(error, at)
    }
    return true
  }

  async #probeAndSchedule(): Promise<void> {
    clearTimeout(this.#timer)
    const at = (this.#askedAt = performance.now())
    const outcome = await this.#observe().catch(asError)
    this.#askedAt = -Infinity
    if (this.#stopped) return
    this.#last = outcome instanceof Error ? undefined : outcome
    if (outcome instanceof Error) this.#listener.failed(outcome, at)
    else this.#listener.observed(outcome, at)
    // The jitter keeps a fleet that started together from probing together.
    const delay = this.#listener.interval() * (0.8 + 0.4 * Math.random())
    this.#timer = setTimeout(() => void this.probe(), delay).unref()
  }

  async #observe(): Promise<Observation> {
    if (this.#connection && !this.#connection.closed) {
      try {
        return await this.#observeOn(this.#connection)
      } catch (error) {
        // One broken connection does not condemn a server: a new one must fail too.
        if (error instanceof SilenceError || this.#stopped) throw error
        this.#connection.destroy()
      }
    }
    this.#probeText = FULL_PROBE
    this.#connection = new DirectConnection(this.#config, () => {
      // After a failed probe the timer paces the retries.
      if (this.#last) void this.probe()
    })
    await this.#connection.open(this.#timeoutMillis)
    return this.#observeOn(this.#connection)
  }

  async #observeOn(connection: DirectConnection): Promise<Observation> {
    try {
      return readObservation(await this.#ask(connection, this.#probeText))
    } catch (error) {
      if (this.#probeText === BASIC_PROBE || !NO_WAL_FUNCTIONS.has(codeOf(error) ?? '')) throw error
      this.#probeText = BASIC_PROBE
      return this.#observeOn(connection)
    }
  }

  async #ask(connection: DirectConnection, text: string): Promise<TextRow> {
    return (await connection.query(text, undefined, this.#timeoutMillis))[0] ?? {}
  }
}

import { AsyncResource } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import pg from 'pg'
import { Line } from '../waiting.js'
import { Connection, mayHideWarnings, type ConnectionHost } from './connection.js'
import { toStatement, type Callback, type Query } from './statement.js'

/** Bounds the connecting of a pool that has no `connectionTimeoutMillis`. */
const CONNECT_TIMEOUT_MILLIS = 10_000
const GOODBYE_MILLIS = 1000
const OUTSIDE_ANY_SCOPE = new AsyncResource('pg-switchyard')

/**
 * A `pg.Pool` for one node. Callers queue here and not inside it, because they must be able to leave for
 * another node.
 */
export class NodePool {
  readonly pool: pg.Pool
  readonly line: Line
  readonly #connections = new Map<pg.ClientBase, Connection>()
  readonly #max: number
  #busy = 0
  #ending: Promise<void> | undefined
  #onDrained: (() => void) | undefined

  constructor(config: pg.PoolConfig, host: ConnectionHost, emitter: EventEmitter, overdue: () => Error) {
    this.pool = new pg.Pool({ ...config, Client: trackedClient(config, host, this.#connections) })
    this.#max = Number(this.pool.options.max)
    this.line = new Line(overdue)
    for (const event of ['connect', 'acquire', 'remove'] as const) {
      this.pool.on(event, (client) => emitter.emit(event, client))
    }
    this.pool.on('release', (error, client) => {
      this.#released(client)
      emitter.emit('release', error, client)
    })
    this.pool.on('error', (error, client) => {
      if (emitter.listenerCount('error') > 0) emitter.emit('error', error, client)
    })
  }

  get load(): number {
    return this.#busy + this.line.length
  }

  /** Takes a slot if one is free. A caller who is granted one from the line has it already. */
  reserve(): boolean {
    if (this.#busy >= this.#max) return false
    this.#busy++
    return true
  }

  /** Turns a slot into a connection, or gives the slot up. */
  connect(): Promise<Connection> {
    return new Promise((resolve, reject) => {
      const connected = (error: Error | undefined, client?: pg.PoolClient): void => {
        const connection = client && this.#connections.get(client)
        if (connection) {
          connection.leased = true
          return resolve(connection)
        }
        client?.release(true)
        this.#freeSlot()
        reject(error ?? new Error('Connection terminated unexpectedly'))
      }
      try {
        this.pool.connect(connected)
      } catch (error) {
        connected(error as Error)
      }
    })
  }

  /** Nothing may hang on a node that is gone. */
  destroyConnections(reason: string): void {
    for (const connection of this.#connections.values()) {
      connection.destroy(Object.assign(new Error(reason), { code: 'ECONNABORTED' }))
    }
  }

  /** Resolves once every connection has come back and is closed. */
  end(): Promise<void> {
    return (this.#ending ??= this.#drain())
  }

  async #drain(): Promise<void> {
    // pg-pool forgets a caller who is between `connect` and its answer when it ends.
    if (this.#busy > 0) await new Promise<void>((resolve) => (this.#onDrained = resolve))
    // A frozen server never closes its side.
    setTimeout(() => this.destroyConnections('Connection terminated'), GOODBYE_MILLIS).unref()
    await this.pool.end()
  }

  #released(client: pg.PoolClient): void {
    const connection = connectionOf.get(client)
    if (!connection?.leased) return
    connection.leased = false
    connection.guard = connection.listener = connection.doubt = undefined
    // A statement that was left running may yet commit.
    if (!connection.isBusy) connection.writer = undefined
    this.#freeSlot()
  }

  #freeSlot(): void {
    if (this.line.grantOne()) return
    if (--this.#busy === 0) this.#onDrained?.()
  }
}

const connectionOf = new WeakMap<pg.ClientBase, Connection>()

/** A subclass, because a client must be known from before it connects, and its `query` guarded. */
function trackedClient(
  config: pg.PoolConfig,
  host: ConnectionHost,
  open: Map<pg.ClientBase, Connection>,
): pg.PoolConfig['Client'] {
  const Base = (config.Client ?? pg.Client) as typeof pg.Client
  const timeout: PropertyDescriptorMap = config.connectionTimeoutMillis
    ? {}
    : { connectionTimeoutMillis: { value: CONNECT_TIMEOUT_MILLIS } }
  return class Client extends Base {
    readonly #connection: Connection

    constructor(options: pg.ClientConfig = {}) {
      super(Object.create(options, timeout) as pg.ClientConfig)
      const rawQuery = super.query.bind(this) as Connection['rawQuery']
      this.#connection = new Connection(this as unknown as pg.PoolClient, rawQuery, host)
      connectionOf.set(this, this.#connection)
      open.set(this, this.#connection)
      this.connection.once('end', () => open.delete(this))
    }

    // eslint-disable-next-line @typescript-eslint/no-explicit-any -- one body for all of pg's overloads
    override query(query: any, values?: any, callback?: any): any {
      const connection = this.#connection
      if (connection.guard) return connection.guard(query as Query, values, callback)
      // Only onConnect, verify and listeners get here.
      if (mayHideWarnings(toStatement(query as Query, values).text)) connection.hidesWarnings = true
      return connection.rawQuery(query as Query, values as unknown[], callback as Callback)
    }

    /** A socket's events run in the context that opened it, which must not be one request's scope. */
    // eslint-disable-next-line @typescript-eslint/no-explicit-any -- one body for all of pg's overloads
    override connect(callback?: any): any {
      return OUTSIDE_ANY_SCOPE.runInAsyncScope(() => super.connect(callback as (error: Error) => void))
    }
  }
}

import pg from 'pg'
import { asError, codeOf, isServerError, messageOf } from '../errors.js'

export type TextRow = Record<string, string | null>

/** How a server failed to serve. Only `refused` and `silent` suggest that it is gone. */
export type FailureKind =
  | 'refused'
  | 'silent'
  /** It answered that it cannot serve now: starting, stopping, out of connections. */
  | 'busy'
  /** It answered, and will answer the same next time: wrong password, database or certificate. */
  | 'rejected'

export class SilenceError extends Error {
  constructor(millis: number) {
    super(`no answer within ${millis} ms`)
  }
}

const UNREACHABLE = /^E(CONN|HOST|NET|NOTFOUND$|AI_|PIPE$|NOENT$)/
const LOCAL_SHORTAGE = /^E(MFILE|NFILE|ADDRNOTAVAIL|NOBUFS|NOMEM)$/

export function failureKind(error: unknown): FailureKind {
  const code = codeOf(error) ?? ''
  if (error instanceof SilenceError || code === 'ETIMEDOUT') return 'silent'
  if (isServerError(error)) return /^(08|40|53|55|57|58|XX)/.test(code) ? 'busy' : 'rejected'
  if (LOCAL_SHORTAGE.test(code)) return 'busy'
  const dropped = /^(Connection terminated|timeout expired)/.test(asError(error).message)
  return dropped || UNREACHABLE.test(code) ? 'refused' : 'rejected'
}

/** PgBouncer gives every error one code, and does not translate its messages. */
export function isPoolerWithoutServer(error: unknown): boolean {
  return (
    codeOf(error) === '08P01' &&
    /^(server login has been failing|pgbouncer cannot connect to server)/.test(messageOf(error))
  )
}

export interface DirectConfig extends pg.ClientConfig {
  readonly Client?: (new () => pg.ClientBase) | undefined
}

// An application may have replaced pg's type parsers.
const AS_TEXT = { getTypeParser: () => (value: unknown) => value } as pg.CustomTypesConfig
/** A timer this late means that this process stalled, which says nothing about the server. */
const STALL_MILLIS = 200
const GOODBYE_MILLIS = 500

/** A connection of the router's own, outside every pool. It never keeps the process alive. */
export class DirectConnection {
  readonly #client: pg.Client
  #closed = false

  constructor(config: DirectConfig, onLost: () => void = () => undefined) {
    const Client = (config.Client ?? pg.Client) as typeof pg.Client
    this.#client = new Client({
      ...config,
      types: AS_TEXT,
      binary: false,
      query_timeout: undefined,
      connectionTimeoutMillis: 0,
    } as pg.ClientConfig)
    this.#client.on('error', () => {
      if (this.#closed) return
      this.destroy()
      onLost()
    })
  }

  get closed(): boolean {
    return this.#closed
  }

  /** The process id from the handshake. A pooler makes one up. */
  get announcedPid(): number {
    return (this.#client as unknown as { processID: number }).processID
  }

  async open(timeoutMillis: number): Promise<void> {
    const connecting = this.#client.connect()
    this.#unref()
    try {
      await this.#within(timeoutMillis, connecting)
    } catch (error) {
      this.destroy()
      throw error
    }
    // TLS has replaced the socket by now.
    this.#unref()
  }

  async query(text: string, values: unknown[] | undefined, timeoutMillis: number): Promise<TextRow[]> {
    return (await this.#within(timeoutMillis, this.#client.query<TextRow>(text, values))).rows
  }

  close(): void {
    if (this.#closed) return
    this.#closed = true
    // A frozen server never closes its side.
    const timer = setTimeout(() => this.destroy(), GOODBYE_MILLIS).unref()
    this.#client.end(() => clearTimeout(timer))
  }

  destroy(): void {
    this.#closed = true
    this.#client.connection.stream.destroy()
  }

  #unref(): void {
    ;(this.#client.connection.stream as { unref?: () => void }).unref?.()
  }

  #within<T>(millis: number, work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      let settled = false
      let due = performance.now() + millis
      let extensions = 2
      const expire = (): void => {
        if (settled) return
        if (performance.now() - due > STALL_MILLIS && extensions-- > 0) {
          due = performance.now() + millis / 2
          timer = setTimeout(expire, millis / 2).unref()
          return
        }
        reject(new SilenceError(millis))
        this.destroy()
      }
      let timer = setTimeout(expire, millis).unref()
      const finish = (): void => {
        settled = true
        clearTimeout(timer)
      }
      work.then(finish, finish)
      work.then(resolve, reject)
    })
  }
}

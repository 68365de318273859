import { createHash } from 'node:crypto'
import pg from 'pg'
import { codeOf, isServerError } from '../../errors.js'
import type { Connection } from './connection.js'
import { isSubmittable, type Statement } from './statement.js'

const MAX_PER_CONNECTION = 100
const MAX_TEXTS = 1000
const MAX_TEXT_LENGTH = 8192
/** Parameter types are fixed when a statement is prepared, and no error need show that a column's changed. */
const MAX_AGE_MILLIS = 30_000
/** Features, data, statement names and objects: what a change under a prepared statement can lead to. */
const MAY_BE_STALE = /^(0A|22|26|42)/
const NAME_TAKEN = '42P05'

interface Wire {
  readonly parsedStatements: Record<string, string>
  close(message: { type: 'S'; name: string }): void
}

/** Runs repeated reads as named statements. */
export class Preparer {
  /** A text gets its name when it is seen for the second time. */
  readonly #names = new Map<string, string | undefined>()
  /** When each name was prepared on each connection, oldest first. */
  readonly #preparedAt = new WeakMap<Connection, Map<string, number>>()
  #validFrom = -Infinity

  forget(): void {
    this.#validFrom = performance.now()
  }

  /** Undefined if the statement is not one to prepare. It must be a read, outside any transaction. */
  send(
    connection: Connection,
    statement: Statement,
    { signal, startedAt }: { signal: AbortSignal | undefined; startedAt: number },
  ): Promise<unknown> | undefined {
    const { query, text } = statement
    const config = typeof query === 'string' ? undefined : (query as pg.QueryConfig & { rows?: number })
    const values = statement.values ?? config?.values
    if (!text || !values?.length || isSubmittable(query) || config?.name || config?.rows) return undefined
    const name = this.#nameFor(text)
    if (name === undefined) return undefined
    const isReused = this.#makeRoom(connection, name, startedAt)
    // pg copies a config object property by property, which costs more than all of the routing.
    const plain = (): pg.Submittable => Object.assign(new pg.Query(text, values), { name })
    const named = { query: config ? { ...config, text, name } : plain(), values, text }
    return connection.send(named, signal).catch((error: unknown) => {
      const code = codeOf(error) ?? ''
      const mayBeOurDoing =
        isServerError(error) && MAY_BE_STALE.test(code) && (isReused || code === NAME_TAKEN)
      if (!mayBeOurDoing || connection.lost) throw error
      this.#close(connection, name)
      return connection.send(statement, signal)
    })
  }

  #nameFor(text: string): string | undefined {
    if (text.length > MAX_TEXT_LENGTH) return undefined
    const known = this.#names.get(text)
    if (known !== undefined) return known
    // One name always means one text, even where a pooler mixes the connections of several processes.
    const name = this.#names.has(text)
      ? `switchyard_${createHash('sha256').update(text).digest('hex').slice(0, 32)}`
      : undefined
    if (this.#names.size >= MAX_TEXTS) this.#names.clear()
    this.#names.set(text, name)
    return name
  }

  /** True if the connection has the statement already. */
  #makeRoom(connection: Connection, name: string, now: number): boolean {
    let prepared = this.#preparedAt.get(connection)
    if (!prepared) this.#preparedAt.set(connection, (prepared = new Map<string, number>()))
    const since = prepared.get(name)
    if (since !== undefined && since > this.#validFrom && now - since < MAX_AGE_MILLIS) return true
    const [oldest] = prepared.keys()
    if (since !== undefined) this.#close(connection, name)
    else if (oldest !== undefined && prepared.size >= MAX_PER_CONNECTION) this.#close(connection, oldest)
    prepared.set(name, now)
    return false
  }

  /** The message travels ahead of the next statement, and costs no round trip. */
  #close(connection: Connection, name: string): void {
    const wire = connection.client.connection as unknown as Wire
    wire.close({ type: 'S', name })
    delete wire.parsedStatements[name]
    this.#preparedAt.get(connection)?.delete(name)
  }
}

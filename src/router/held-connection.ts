import { RouterError, codeOf } from '../errors.js'
import type { Verdict } from '../sql/verdict.js'
import type { Connection } from './connections/connection.js'
import {
  attachCallback,
  callBack,
  callbackOf,
  isRollback,
  isSubmittable,
  toStatement,
  type Statement,
  type Submittable,
} from './connections/statement.js'
import type { Scope, Scopes } from './consistency/scope.js'
import { unansweredBy } from './dispatcher.js'
import type { StatementFacts } from './statement-facts.js'
import { aborted, onAbort } from './waiting.js'

/** A connection that a user holds across statements. Nothing on it is rerun, and doubtful commits say so. */
export class HeldConnection {
  readonly connection: Connection
  readonly #facts: StatementFacts
  readonly #signal: AbortSignal | undefined
  readonly #writes: boolean

  /** @param owner Its scope counts every statement as a write. Undefined on a replica. */
  constructor(connection: Connection, facts: StatementFacts, owner: Scope | undefined, signal?: AbortSignal) {
    this.connection = connection
    this.#facts = facts
    this.#signal = signal
    this.#writes = owner !== undefined
    connection.writer = owner
  }

  /** Puts the real client's `query` under this guard, until it is released. */
  guardClient(scopes: Scopes): void {
    this.connection.guard = (query, values, last) => {
      const statement = toStatement(query, values)
      const callback = callbackOf(query, values, last)
      if (isSubmittable(query)) {
        attachCallback(query, callback)
        return this.submit(query, statement, scopes.current)
      }
      const result = this.send(statement, scopes.current)
      return callback ? callBack(result, callback, null) : result
    }
  }

  async send(statement: Statement, scope: Scope): Promise<unknown> {
    const { connection } = this
    const wasLost = connection.lost
    const rollsBack = isRollback(statement.text)
    // ORMs roll back after any failure, and report what the rollback throws instead of the failure.
    if (wasLost && rollsBack) throw connection.doubt ?? wasLost
    try {
      return await connection.send(statement, rollsBack ? undefined : this.#signal)
    } catch (error) {
      const unanswered = !wasLost && !(error instanceof RouterError) && unansweredBy(connection, error)
      const { status } = connection
      if (unanswered && this.#mayHaveCommitted(status, await this.#facts.verdictOf(statement), statement)) {
        throw connection.outcomeUnknown(error)
      }
      if (error instanceof Error) Error.captureStackTrace(error)
      throw error
    } finally {
      if (this.#writes && connection.status === 'I') scope.wrote()
    }
  }

  /** Submits a cursor or stream. It reports to its own listeners, so its handlers are wrapped. */
  submit(query: Submittable, statement: Statement, scope: Scope, onSettled?: () => void): Submittable {
    const { connection } = this
    const signal = this.#signal
    const handleError = query.handleError.bind(query)
    const handleReady = query.handleReadyForQuery.bind(query)
    if (signal?.aborted) {
      process.nextTick(handleError, aborted(signal), connection.client.connection)
      onSettled?.()
      return query
    }
    let verdict: Verdict | undefined
    void Promise.resolve(this.#facts.verdictOf(statement)).then((known) => (verdict = known))
    const wasLost = connection.lost
    const stopListening = signal && onAbort(signal, () => void connection.cancel())
    let vacate: (() => void) | undefined = connection.occupy()
    const settle = (): void => {
      if (!vacate) return
      vacate()
      vacate = undefined
      stopListening?.()
      onSettled?.()
    }
    query.handleError = (error, wire) => {
      if (this.#writes) scope.wrote()
      const isFatal = connection.lost ?? /^57P0/.test(codeOf(error) ?? '')
      const inDoubt = !wasLost && isFatal && this.#mayHaveCommitted(connection.status, verdict, statement)
      connection.whenSettled(settle)
      handleError(inDoubt ? connection.outcomeUnknown(error) : error, wire)
    }
    query.handleReadyForQuery = (wire) => {
      if (this.#writes) scope.wrote()
      const unconfirmed = connection.takeUnconfirmed()
      settle()
      if (unconfirmed) handleError(unconfirmed, wire)
      else handleReady(wire)
    }
    connection.rawQuery(query, statement.values)
    return query
  }

  #mayHaveCommitted(
    status: Connection['status'],
    verdict: Verdict | undefined,
    { text }: Statement,
  ): boolean {
    if (!this.#writes || verdict?.mayWrite === false) return false
    if (status === 'I' || verdict?.transaction === 'commit') return status !== 'E'
    // COMMIT AND CHAIN, or a commit in the middle of a text.
    return (
      verdict?.transaction === 'begin' || (verdict?.reason === 'unparsed' && /\bcommit\b/i.test(text ?? ''))
    )
  }
}

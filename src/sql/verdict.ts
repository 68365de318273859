/** Why a statement must run on the primary, or `read` if it need not. */
export type StatementReason =
  | 'read'
  | 'write'
  | 'ddl'
  | 'row-lock'
  | 'volatile-function'
  | 'primary-only-relation'
  | 'primary-only-function'
  | 'connection-state'
  | 'transaction'
  | 'utility'
  | 'unparsed'
  | 'unknown-object'

/** What one query text does. Text with several statements gets the most careful sum of them. */
export interface Verdict {
  /** Only `read` may run on a replica. */
  readonly reason: StatementReason
  /** False only if running it twice is proven harmless, as for a read of an unlogged table. */
  readonly mayWrite: boolean
  /** It may create, drop or alter objects, so cached catalog facts may be wrong after it commits. */
  readonly changesCatalog: boolean
  /**
   * It may leave something on its connection that outlives the transaction: SET, `set_config`, a
   * temporary object, a session advisory lock, LISTEN, PREPARE, a held cursor, `nextval` does not count.
   */
  readonly holdsState: boolean
  /**
   * `begin-read-only` is a lone BEGIN that is READ ONLY and not SERIALIZABLE, which a replica can serve.
   * `begin` is any other text that leaves a transaction open. `commit` is text that may commit one that
   * is open (COMMIT, END, PREPARE TRANSACTION), `rollback` a lone ROLLBACK of the whole transaction.
   */
  readonly transaction: 'none' | 'begin' | 'begin-read-only' | 'commit' | 'rollback'
  /** It is exactly one SELECT, VALUES or TABLE, so it can be made a named statement. */
  readonly singleSelect: boolean
}

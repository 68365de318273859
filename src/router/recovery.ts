/** What is known of a statement that failed outside any transaction of the caller's. */
export interface Failure {
  readonly code: string | undefined
  /** The connection went away, or the client stopped waiting, before the server said how it ended. */
  readonly unanswered: 'lost' | 'timed-out' | undefined
  /** A pooler gave up before it had a server to pass the statement to. */
  readonly neverSent: boolean
  readonly onStandby: boolean
  readonly mayWrite: boolean
  /** It may have committed part of its work before it failed. */
  readonly commitsInside: boolean
  /** The caller named the server or its role, so a refusal is theirs to see. */
  readonly forced: boolean
}

export type Recovery =
  | 'connect-failed'
  | 'fail'
  | 'outcome-unknown'
  | 'connection-lost'
  | 'conflict'
  | 'replica-refused'
  | 'demoted'

const READ_ONLY = '25006'
/** Refusals that are particular to standbys, and objects that one may not have replayed yet. */
const NEEDS_PRIMARY = new Set([READ_ONLY, '0A000', '55000', '42P01', '42883', '42703', '42704', '3F000'])
const CONFLICTS = new Set(['40001', '40P01'])

export function isConflict(code: string | undefined): boolean {
  return CONFLICTS.has(code ?? '')
}

export function isReadOnlyRefusal(code: string | undefined): boolean {
  return code === READ_ONLY
}

/** `demoted` is only a suspicion, which a probe must confirm. */
export function chooseRecovery(failure: Failure): Recovery {
  const { code, unanswered, onStandby, mayWrite } = failure
  if (failure.neverSent) return 'connect-failed'
  // A standby can be promoted at any moment, so its role does not prove that nothing was written.
  if (unanswered && mayWrite) return 'outcome-unknown'
  if (unanswered) return unanswered === 'lost' ? 'connection-lost' : 'fail'
  if (!onStandby) return code === READ_ONLY && !failure.commitsInside ? 'demoted' : 'fail'
  if (isConflict(code) && !mayWrite) return 'conflict'
  return !failure.forced && NEEDS_PRIMARY.has(code ?? '') ? 'replica-refused' : 'fail'
}

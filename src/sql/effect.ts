import type { StatementReason, Verdict } from './verdict.js'

/** The part of a verdict that adds up over statements and the objects they use. */
export type Effect = Pick<Verdict, 'reason' | 'mayWrite' | 'changesCatalog' | 'holdsState'>

/** Where several reasons apply, the highest is the one reported. */
const RANK: Record<StatementReason, number> = {
  read: 0,
  'unknown-object': 1,
  'primary-only-relation': 2,
  'primary-only-function': 3,
  transaction: 4,
  'connection-state': 5,
  utility: 6,
  'row-lock': 7,
  'volatile-function': 8,
  unparsed: 9,
  write: 10,
  ddl: 11,
}

export function effect(reason: StatementReason, flags: Partial<Omit<Effect, 'reason'>> = {}): Effect {
  return { reason, mayWrite: false, changesCatalog: false, holdsState: false, ...flags }
}

export const READ = effect('read')
export const WRITE = effect('write', { mayWrite: true })
export const DDL = effect('ddl', { mayWrite: true, changesCatalog: true })
export const ROW_LOCK = effect('row-lock')
export const VOLATILE = effect('volatile-function', { mayWrite: true })
export const PRIMARY_FUNCTION = effect('primary-only-function')
export const PRIMARY_RELATION = effect('primary-only-relation')
export const IN_TRANSACTION = effect('transaction')
export const HOLDS_STATE = effect('connection-state', { holdsState: true })
export const UTILITY = effect('utility')
export const UNKNOWN = effect('unknown-object', { mayWrite: true })

/** The more careful answer to each question. */
export function combine(a: Effect, b: Effect): Effect {
  if (b === READ) return a
  if (a === READ) return b
  return {
    reason: RANK[b.reason] > RANK[a.reason] ? b.reason : a.reason,
    mayWrite: a.mayWrite || b.mayWrite,
    changesCatalog: a.changesCatalog || b.changesCatalog,
    holdsState: a.holdsState || b.holdsState,
  }
}

/** Every verdict is built here, so that all have one hidden class and none can be altered. */
export function toVerdict(sum: Effect, form: Pick<Verdict, 'transaction' | 'singleSelect'>): Verdict {
  return Object.freeze({
    reason: sum.reason,
    mayWrite: sum.mayWrite,
    changesCatalog: sum.changesCatalog,
    holdsState: sum.holdsState,
    transaction: form.transaction,
    singleSelect: form.singleSelect,
  })
}

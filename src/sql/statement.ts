import type * as Tree from 'libpg-query'
import { scanBody } from './body-scan.js'
import { DDL, type Effect, effect, HOLDS_STATE, IN_TRANSACTION, UTILITY, VOLATILE, WRITE } from './effect.js'
import { Findings } from './findings.js'
import { isTemporary, namesIn, optionsOf } from './nodes.js'
import { walkQuery } from './query-walk.js'
import { transactionEffect } from './transaction.js'

const MAINTENANCE = effect('utility', { mayWrite: true })
const USES_STATE = effect('connection-state')
/** It runs a query that was prepared or declared earlier, which could do anything. */
const RUNS_STORED_QUERY = effect('connection-state', { mayWrite: true })
const CURSOR_WITH_HOLD = 0x20

/** Statements whose kind alone says what they do. */
const BY_KIND: Record<string, Effect> = {
  TruncateStmt: WRITE,
  RefreshMatViewStmt: WRITE,
  VacuumStmt: MAINTENANCE,
  ClusterStmt: MAINTENANCE,
  ReindexStmt: MAINTENANCE,
  CheckPointStmt: MAINTENANCE,
  AlterSystemStmt: MAINTENANCE,
  NotifyStmt: MAINTENANCE,
  LockStmt: UTILITY,
  VariableShowStmt: UTILITY,
  ConstraintsSetStmt: IN_TRANSACTION,
  ListenStmt: HOLDS_STATE,
  PrepareStmt: HOLDS_STATE,
  LoadStmt: HOLDS_STATE,
  UnlistenStmt: USES_STATE,
  DeallocateStmt: USES_STATE,
  ClosePortalStmt: USES_STATE,
  DiscardStmt: USES_STATE,
  FetchStmt: RUNS_STORED_QUERY,
}

/** Notes what one statement does. A kind that is not known here counts as DDL. */
export function examine(statement: Tree.Node, findings: Findings): void {
  const [kind, node] = Object.entries(statement)[0] as [string, object]
  switch (kind) {
    case 'SelectStmt':
    case 'InsertStmt':
    case 'UpdateStmt':
    case 'DeleteStmt':
    case 'MergeStmt':
    case 'CreateTableAsStmt':
      return walkQuery(statement, findings)
    case 'CallStmt':
      findings.add(VOLATILE)
      return walkQuery(node, findings)
    case 'ExecuteStmt':
      findings.add(RUNS_STORED_QUERY)
      return walkQuery(node, findings)
    case 'DeclareCursorStmt': {
      const { options = 0 } = node as Tree.DeclareCursorStmt
      findings.add(options & CURSOR_WITH_HOLD ? HOLDS_STATE : USES_STATE)
      return walkQuery(node, findings)
    }
    case 'VariableSetStmt': {
      const { is_local: isLocal, name = '' } = node as Tree.VariableSetStmt
      const endsWithTransaction =
        isLocal || /^(?:TRANSACTION(?: SNAPSHOT)?|transaction_(?:isolation|read_only|deferrable))$/.test(name)
      return findings.add(endsWithTransaction ? IN_TRANSACTION : HOLDS_STATE)
    }
    case 'TransactionStmt':
      return findings.add(transactionEffect(node))
    case 'ExplainStmt':
      return examineExplain(node, findings)
    case 'CopyStmt':
      return examineCopy(node, findings)
    case 'DoStmt':
      return examineDo(node, findings)
    default:
      findings.add(BY_KIND[kind] ?? DDL)
      if (!(kind in BY_KIND) && createsTemporary(kind, node)) findings.add(HOLDS_STATE)
  }
}

function examineExplain({ query, options }: Tree.ExplainStmt, findings: Findings): void {
  if (!query) return findings.add(MAINTENANCE)
  const analyze = optionsOf(options).get('analyze')
  if (analyze !== undefined) findings.readsLiterals = true
  if (analyze !== undefined && !/^(?:0|false|off)$/i.test(analyze)) return examine(query, findings)
  // It is only planned, but planning a write or a read of an unlogged table still needs the primary.
  const planned = new Findings()
  examine(query, planned)
  findings.readsLiterals ||= planned.readsLiterals
  if (planned.effect.reason !== 'read') return findings.add(UTILITY)
  for (const ref of planned.references) findings.references.add(ref)
}

function examineCopy(copy: Tree.CopyStmt, findings: Findings): void {
  if (copy.is_from) findings.add(WRITE)
  else if (copy.filename !== undefined || copy.is_program) findings.add(MAINTENANCE)
  // An empty file name is left out of the tree, and then looks like STDOUT.
  findings.readsLiterals = true
  walkQuery({ RangeVar: copy.relation, query: copy.query, where: copy.whereClause }, findings)
}

function examineDo({ args }: Tree.DoStmt, findings: Findings): void {
  const { holdsState, references } = scanBody(optionsOf(args).get('as') ?? '')
  findings.add(effect('write', { mayWrite: true, changesCatalog: true, holdsState }))
  findings.readsLiterals = true
  for (const ref of references) findings.references.add(ref)
}

/** The fields in which the various CREATE statements name what they create. */
type Created = Pick<Tree.CreateStmt, 'relation' | 'oncommit'> &
  Pick<Tree.ViewStmt, 'view'> &
  Pick<Tree.CreateSeqStmt, 'sequence'> &
  Pick<Tree.CompositeTypeStmt, 'typevar'> &
  Partial<Record<'funcname' | 'domainname' | 'defnames' | 'typeName', unknown>>

function createsTemporary(kind: string, node: Created): boolean {
  if (kind === 'CreateStmt') return isTemporary(node.relation) && node.oncommit !== 'ONCOMMIT_DROP'
  const path = node.funcname ?? node.domainname ?? node.defnames ?? node.typeName
  if (Array.isArray(path)) return namesIn(path as Tree.Node[]).at(-2) === 'pg_temp'
  return isTemporary(node.view ?? node.sequence ?? node.typevar)
}

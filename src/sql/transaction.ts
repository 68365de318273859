import type * as Tree from 'libpg-query'
import { type Effect, effect, IN_TRANSACTION } from './effect.js'
import { optionsOf } from './nodes.js'
import type { Verdict } from './verdict.js'

const ENDS_DURABLY = effect('transaction', { mayWrite: true })

function begins({ kind }: Tree.TransactionStmt): boolean {
  return kind === 'TRANS_STMT_BEGIN' || kind === 'TRANS_STMT_START'
}

function commits({ kind }: Tree.TransactionStmt): boolean {
  return kind === 'TRANS_STMT_COMMIT' || kind === 'TRANS_STMT_PREPARE'
}

function rollsBack({ kind }: Tree.TransactionStmt): boolean {
  return kind === 'TRANS_STMT_ROLLBACK'
}

export function transactionEffect(control: Tree.TransactionStmt): Effect {
  return commits(control) || control.kind?.endsWith('_PREPARED') ? ENDS_DURABLY : IN_TRANSACTION
}

/** What a whole text does to its connection's transaction. */
export function transactionChange(statements: readonly Tree.Node[]): Verdict['transaction'] {
  const boundaries = statements
    .flatMap((node) => ('TransactionStmt' in node ? node.TransactionStmt : []))
    .filter((control) => begins(control) || commits(control) || rollsBack(control))
  const last = boundaries.at(-1)
  if (!last) return 'none'
  const lone = statements.length === 1
  if (begins(last)) return lone && suitsReplica(last) ? 'begin-read-only' : 'begin'
  if (last.chain) return 'begin'
  if (boundaries.some(commits)) return 'commit'
  return lone ? 'rollback' : 'none'
}

function suitsReplica(begin: Tree.TransactionStmt): boolean {
  const modes = optionsOf(begin.options)
  return modes.get('transaction_read_only') === '1' && modes.get('transaction_isolation') !== 'serializable'
}

import type { Node } from 'libpg-query'
import { toVerdict, UTILITY } from './effect.js'
import { Findings } from './findings.js'
import { isTooDeep } from './limits.js'
import { parse } from './parser.js'
import { isCall, type Reference } from './reference.js'
import { shapeOf } from './shape.js'
import { examine } from './statement.js'
import { transactionChange } from './transaction.js'
import { unparsedVerdict } from './unparsed.js'
import type { Verdict } from './verdict.js'

/** All that a text says for itself, before the catalog is asked. */
export interface Analysis {
  /** The verdict if every reference turns out to be harmless. */
  readonly verdict: Verdict
  readonly references: readonly Reference[]
  /** What it may be reused for: any text of the same shape, this text only, or nothing. */
  readonly holdsFor: 'shape' | 'text' | 'once'
}

/** `shape` is `shapeOf(text)`. Never rejects. */
export async function analyze(text: string, shape: string | undefined): Promise<Analysis> {
  const statements = isTooDeep(shape ?? text) ? 'rejected' : await parse(text)
  if (typeof statements === 'string') {
    const holdsFor = statements === 'rejected' ? 'text' : 'once'
    return { verdict: unparsedVerdict(text), references: [], holdsFor }
  }
  const findings = new Findings()
  if (statements.length === 0) findings.add(UTILITY)
  const otherReading = shape === undefined ? await withBackslashEscapes(text) : []
  for (const statement of [...statements, ...otherReading]) examine(statement, findings)

  const { effect } = findings
  const singleSelect =
    statements.length === 1 &&
    otherReading.length <= 1 &&
    statements.every((statement) => 'SelectStmt' in statement) &&
    !effect.changesCatalog
  const references = [...findings.references]
  return {
    verdict: toVerdict(effect, { transaction: transactionChange(statements), singleSelect }),
    // A write goes to the primary whatever it names. Only a function could add to what it does.
    references: effect.mayWrite ? references.filter(isCall) : references,
    holdsFor: findings.readsLiterals || shape === undefined ? 'text' : 'shape',
  }
}

/** The statements that a server with `standard_conforming_strings = off` would see, if it accepts any. */
async function withBackslashEscapes(text: string): Promise<Node[]> {
  const other = text.includes("\\'") ? shapeOf(text, true) : undefined
  if (other === undefined || isTooDeep(other)) return []
  const statements = await parse(other)
  return typeof statements === 'string' ? [] : statements
}

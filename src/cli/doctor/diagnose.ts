import { COMMIT_LEVEL_CHECKS } from './checks/commit-level.js'
import { NODE_CHECKS } from './checks/nodes.js'
import { PRIVILEGE_CHECKS } from './checks/privileges.js'
import { QUORUM_CHECKS } from './checks/quorum.js'
import { SETTING_CHECKS } from './checks/settings.js'
import { SLOT_CHECKS } from './checks/slots.js'
import { arrange } from './cluster.js'
import type { Facts } from './facts.js'
import type { Finding, Severity } from './finding.js'

export interface Diagnosis {
  /** No finding is an error. */
  readonly safe: boolean
  /** The rule under which a failover would be refused. */
  readonly rule: string | undefined
  readonly findings: readonly Finding[]
}

const CHECKS = [
  NODE_CHECKS,
  PRIVILEGE_CHECKS,
  QUORUM_CHECKS,
  COMMIT_LEVEL_CHECKS,
  SLOT_CHECKS,
  SETTING_CHECKS,
].flat()
const WORST_FIRST: readonly Severity[] = ['error', 'warning', 'info']

export function diagnose(facts: Facts): Diagnosis {
  const cluster = arrange(facts)
  const rule = facts.refusal?.rule
  const findings = CHECKS.flatMap((check) => check(cluster))
    // SQL would work against the manager, which keeps the settings and slots as it wants them.
    .map((found) => (rule === 'managed' ? { ...found, fixes: [] } : found))
    .sort((a, b) => WORST_FIRST.indexOf(a.severity) - WORST_FIRST.indexOf(b.severity))
  return { safe: findings.every(({ severity }) => severity !== 'error'), rule, findings }
}

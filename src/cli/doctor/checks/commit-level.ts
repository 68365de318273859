import pg from 'pg'
import type { Check } from '../cluster.js'
import type { Override } from '../facts.js'
import { finding, listed, runOn, setOn } from '../finding.js'

/** Overrides are stored as they were typed. */
const WAITS_FOR_FLUSH = /^(on|true|yes|1|remote_apply)$/

const serverLevel: Check = ({ members, allowsDataLoss }) => {
  const weak = members.filter(
    (node) => !node.commitLevelHidden && !WAITS_FOR_FLUSH.test(node.settings.synchronous_commit),
  )
  if (weak.length === 0) return []
  const message = `With the synchronous_commit of ${listed(weak)}, a primary acknowledges commits before a standby has flushed them.`
  return [
    finding(
      'synchronous-commit',
      allowsDataLoss ? 'warning' : 'error',
      message,
      setOn(weak, 'synchronous_commit', 'on'),
    ),
  ]
}

function target({ role, database }: Override): string {
  const inDatabase = database === null ? undefined : `DATABASE ${pg.escapeIdentifier(database)}`
  if (role === null) return inDatabase ?? 'ROLE ALL'
  return `ROLE ${pg.escapeIdentifier(role)}${inDatabase ? ` IN ${inDatabase}` : ''}`
}

const overrides: Check = ({ primary, allowsDataLoss }) => {
  if (!primary) return []
  // In the order in which PostgreSQL lets them win.
  const rank = ({ role, database }: Override): number => (role === null ? 0 : 2) + (database === null ? 0 : 1)
  const [ours] = primary.overrides
    .filter(
      ({ role, database }) =>
        (role ?? primary.user) === primary.user && (database ?? primary.database) === primary.database,
    )
    .sort((a, b) => rank(b) - rank(a))
  return primary.overrides
    .filter(({ value }) => !WAITS_FOR_FLUSH.test(value))
    .map((override) =>
      finding(
        'synchronous-commit-override',
        override === ours && !allowsDataLoss ? 'error' : 'warning',
        `synchronous_commit is ${override.value} for ${target(override)}, so a failover can lose its commits.`,
        [runOn(primary, `ALTER ${target(override)} RESET synchronous_commit;`)],
      ),
    )
}

const hidden: Check = ({ primary }) => {
  if (!primary?.commitLevelHidden) return []
  const message =
    `The login "${primary.admin}" has a synchronous_commit of its own, so the server's was not checked. ` +
    "A failover takes this login's for everyone's."
  return [finding('unchecked', 'warning', message)]
}

export const COMMIT_LEVEL_CHECKS = [serverLevel, overrides, hidden]

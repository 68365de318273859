import pg from 'pg'
import type { Check } from '../cluster.js'
import { grantsOnParameters, type Lacks, type NodeFacts } from '../facts.js'
import { finding, runOn } from '../finding.js'

function grants(
  node: NodeFacts,
  { roles, functions, parameters, replication }: Lacks,
  usesSlots: boolean,
): string[] {
  const role = pg.escapeIdentifier(node.admin)
  if (!grantsOnParameters(node)) return [`ALTER ROLE ${role} SUPERUSER;`]
  const grant = (what: string, items: readonly string[]): string[] =>
    items.length > 0 ? [`GRANT ${what}${items.join(', ')} TO ${role};`] : []
  return [
    ...grant('', roles),
    ...grant('EXECUTE ON FUNCTION ', functions),
    ...grant('ALTER SYSTEM ON PARAMETER ', parameters),
    ...(replication && usesSlots ? [`ALTER ROLE ${role} REPLICATION;`] : []),
  ]
}

const privileges: Check = ({ members, primary, refusal }) => {
  if (refusal?.rule === 'managed') return []
  const usesSlots = members.some(({ slots }) => slots.some((slot) => !slot.logical))
  // Grants are replicated, so nodes that share a login share a finding.
  const logins = new Map(members.map((node) => [`${node.admin}\0${node.database}`, node]))
  return [...logins.values()].flatMap((node) => {
    const sql = node.lacks ? grants(node, node.lacks, usesSlots) : []
    if (sql.length === 0) return []
    const message =
      `The role "${node.admin}" may not promote. Name one that may with --admin-user. Only if no application ` +
      `uses this one, grant it what it lacks, in the database "${node.database}": that is close to a superuser's power.`
    return finding('privileges', 'error', message, primary ? [runOn(primary, ...sql)] : [])
  })
}

const unchecked: Check = ({ members, primary }) => {
  const blind = members.find((node) => node.replicationName === undefined)
  if (!blind) return []
  const message = `The role "${blind.admin}" may not read primary_conninfo, so the standbys' names were not checked.`
  const sql = `GRANT pg_monitor TO ${pg.escapeIdentifier(blind.admin)};`
  return [finding('unchecked', 'info', message, primary ? [runOn(primary, sql)] : [])]
}

export const PRIVILEGE_CHECKS = [privileges, unchecked]

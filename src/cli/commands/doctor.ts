import type { Subcommand } from '../command.js'
import { diagnose, type Diagnosis } from '../doctor/diagnose.js'
import type { Fix } from '../doctor/finding.js'
import { gather } from '../doctor/gather.js'
import { EXIT } from '../exit.js'
import { NODES, clusterOptions, type ClusterFlags } from '../flags.js'
import { configure } from '../open-pool.js'

const INDENT = ' '.repeat(4)

export const doctor: Subcommand<string[], ClusterFlags> = {
  name: 'doctor',
  description: 'say whether a failover would be safe, with the SQL that mends each finding',
  argument: NODES,
  options: clusterOptions('config', 'adminUser', 'allowDataLoss'),
  async run(nodes, flags, output) {
    const diagnosis = diagnose(await gather(configure(nodes, flags).options))
    output.result(diagnosis, render(diagnosis))
    return diagnosis.safe ? EXIT.ok : EXIT.unhealthy
  },
}

function render({ safe, findings }: Diagnosis): string[] {
  return [
    ...findings.flatMap(({ severity, check, message, fixes }) => [
      `${severity.toUpperCase()} ${check}`,
      INDENT + message,
      ...renderFixes(fixes).map((line) => INDENT + line),
      '',
    ]),
    safe ? 'Safe: a failover would go ahead.' : 'Not safe: mend the errors above.',
  ]
}

/** Nodes that need the same SQL share one copy of it. */
function renderFixes(fixes: readonly Fix[]): string[] {
  const groups = new Map<string, Fix[]>()
  for (const fix of fixes) groups.set(fix.sql.join(), [...(groups.get(fix.sql.join()) ?? []), fix])
  return [...groups.values()].flatMap((group) => {
    const { sql, restart } = group[0]!
    return [`-- on ${group.map(({ node }) => node).join(', ')}${restart ? ', then restart' : ''}`, ...sql]
  })
}

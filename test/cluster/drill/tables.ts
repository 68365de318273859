import type { ClusterNode } from '../../../src/testing.js'

export async function drillTables(node: ClusterNode): Promise<string[]> {
  const { rows } = await node.query(
    "select tablename from pg_tables where tablename like 'switchyard_drill%'",
  )
  return rows.map((row) => row.tablename)
}

import type { Succession } from './promotion.js'

/** What a promotion costs besides WAL. */
export function consequences(
  { candidate, quorum }: Succession,
  oldLogicalSlots: readonly string[],
): string[] {
  const lostSlots = oldLogicalSlots.filter((slot) => !candidate.facts.logicalSlots.includes(slot))
  const notes = lostSlots.map(
    (slot) => `The logical slot "${slot}" stayed on the old primary. Its consumer must start afresh.`,
  )
  if (quorum.now === quorum.wanted) return notes
  const change =
    quorum.now === ''
      ? `No synchronous standby is left, so commits now rest on ${candidate.name} alone.`
      : `synchronous_standby_names is now '${quorum.now}'.`
  return [...notes, `${change} A router in auto mode restores '${quorum.wanted}' as nodes rejoin.`]
}

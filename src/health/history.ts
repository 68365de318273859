import { maxLsn, type Lsn } from './lsn.js'
import type { WalFacts } from './observation.js'
import type { Sample } from './wal-samples.js'

/** What is known of whether a standby replays the primary's history. Its position means nothing otherwise. */
export interface HistoryEvidence {
  /** Probes in a row that found the standby between two successive positions of the primary. */
  readonly inStep: number
  /** It held WAL that the primary had not written. */
  readonly ahead: boolean
  /** A position still to be compared with a later sample of the primary. */
  readonly pending?: { readonly position: Lsn; readonly seenAt: number; readonly keptUp: boolean }
}

export const NO_EVIDENCE: HistoryEvidence = { inStep: 0, ahead: false }
const PROBES_IN_STEP = 3

/** @param before The primary's last sample from before the standby was probed. */
export function afterStandbyProbe(
  evidence: HistoryEvidence,
  wal: WalFacts,
  before: Sample | undefined,
  now: number,
): HistoryEvidence {
  if (!wal.standby || evidence.pending) return evidence
  const position = maxLsn(wal.standby.received, wal.standby.replayed)
  const keptUp = wal.receiving && before !== undefined && position >= before.flushed
  return { ...evidence, pending: { position, seenAt: now, keptUp } }
}

export function afterPrimarySample(
  evidence: HistoryEvidence,
  sample: Sample,
  senders: number,
): HistoryEvidence {
  const { pending, inStep } = evidence
  if (!pending || sample.at <= pending.seenAt) return evidence
  if (pending.position > maxLsn(sample.inserted, sample.flushed)) return { inStep: 0, ahead: true }
  const keptUp = pending.keptUp && senders > 0
  if (inStep >= PROBES_IN_STEP) return { inStep, ahead: false }
  // The primary will pass any position in time, which does not make a diverged standby its follower.
  const steps = keptUp ? inStep + 1 : 0
  return { inStep: steps, ahead: evidence.ahead && steps < PROBES_IN_STEP }
}

/**
 * A role without `pg_read_all_stats` sees a standby's timeline only in the control file, which trails a
 * promotion by minutes. Until it catches up, moving in step with the primary has to stand in for it.
 */
export function sharesHistory(evidence: HistoryEvidence, wal: WalFacts, timeline: number): boolean {
  if (evidence.ahead) return false
  if (wal.timeline === timeline) return true
  return !wal.timelineIsExact && wal.timeline < timeline && evidence.inStep >= PROBES_IN_STEP
}

import type { Write } from '../workload/ledger.js'

export interface Writer {
  readonly node: string
  readonly timeline: number
}

/** Two servers both acted as the primary. */
export interface TwoPrimaries {
  readonly older: Writer
  readonly newer: Writer
}

interface Reign extends Writer {
  firstAcknowledged: number
  lastSent: number
}

/**
 * An answer can be slow to arrive, so the older history is at fault only for a write that was sent to it
 * after the newer had acknowledged one. Two nodes that write the same timeline have forked, whenever they do.
 */
export function findTwoPrimaries(writes: readonly Write[]): TwoPrimaries[] {
  const reigns = reignsOf(writes)
  const writer = ({ node, timeline }: Writer): Writer => ({ node, timeline })
  return reigns.flatMap((older, index) =>
    reigns
      .slice(index + 1)
      .filter((newer) => older.timeline === newer.timeline || older.lastSent > newer.firstAcknowledged)
      .map((newer) => ({ older: writer(older), newer: writer(newer) })),
  )
}

function reignsOf(writes: readonly Write[]): Reign[] {
  const reigns = new Map<string, Reign>()
  for (const { node, timeline, sentAt, endedAt } of writes) {
    const key = `${timeline} ${node}`
    const reign = reigns.get(key)
    if (reign) reign.lastSent = Math.max(reign.lastSent, sentAt)
    else reigns.set(key, { node, timeline, firstAcknowledged: endedAt, lastSent: sentAt })
  }
  return [...reigns.values()].sort((a, b) => a.timeline - b.timeline)
}

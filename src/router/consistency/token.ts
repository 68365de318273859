import { createHash } from 'node:crypto'
import type { Lsn } from '../../health/lsn.js'

export interface TokenPosition {
  readonly cluster: string
  readonly timeline: number
  readonly position: Lsn
}

/** What a token asks of a read. One that cannot be understood asks for the primary. */
export type Token = TokenPosition | 'nothing' | 'primary'

const NOTHING = 'v1.none'
const PRIMARY = 'v1.primary'
const POSITION = /^v1\.([0-9a-f]{12})\.([0-9a-f]{1,8})\.([0-9a-f]{1,16})$/

/** Tokens travel in cookies, so they name a cluster without giving away its identifier. */
export function clusterTag(cluster: string): string {
  return createHash('sha256').update(cluster).digest('hex').slice(0, 12)
}

export function formatToken(token: Token): string {
  if (token === 'nothing') return NOTHING
  if (token === 'primary') return PRIMARY
  return `v1.${token.cluster}.${token.timeline.toString(16)}.${token.position.toString(16)}`
}

export function parseToken(text: unknown): Token {
  if (text === undefined || text === null || text === '' || text === NOTHING) return 'nothing'
  const [, cluster, timeline, position] = (typeof text === 'string' && POSITION.exec(text)) || []
  if (!cluster || !timeline || !position) return 'primary'
  return { cluster, timeline: parseInt(timeline, 16), position: BigInt(`0x${position}`) }
}

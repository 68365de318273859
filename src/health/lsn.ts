/** A position in the write-ahead log. Positions compare only within one cluster and one history. */
export type Lsn = bigint

export interface WalLayout {
  readonly pageBytes: number
  readonly segmentBytes: number
}

const PAGE_HEADER_BYTES = 24n
const SEGMENT_HEADER_BYTES = 40n

export function parseLsn(text: string): Lsn {
  const slash = text.indexOf('/')
  if (slash < 1) throw new Error(`Not a WAL position: ${text}`)
  return BigInt(`0x${text.slice(0, slash)}${text.slice(slash + 1).padStart(8, '0')}`)
}

export function formatLsn(lsn: Lsn): string {
  return `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase()
}

export function maxLsn(a: Lsn, b: Lsn): Lsn {
  return a > b ? a : b
}

/** On a fresh page the insert position points past the page header, where replay never arrives. */
export function endOfLastRecord(insert: Lsn, layout: WalLayout): Lsn {
  if (insert % BigInt(layout.segmentBytes) === SEGMENT_HEADER_BYTES) return insert - SEGMENT_HEADER_BYTES
  if (insert % BigInt(layout.pageBytes) === PAGE_HEADER_BYTES) return insert - PAGE_HEADER_BYTES
  return insert
}

import { createHash } from 'node:crypto'

/** Gives a whole number from 0 to `below - 1`. */
export type Random = (below: number) => number

/** The same seed gives the same numbers on every machine. */
export function seededRandom(seed: number): Random {
  let draws = 0
  return (below) => createHash('sha256').update(`${seed}/${draws++}`).digest().readUInt32BE() % below
}

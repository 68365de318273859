import type { Lsn } from './lsn.js'
import type { PrimaryPosition } from './observation.js'

export interface Sample extends PrimaryPosition {
  /** Local monotonic time. Everything the primary had done by then lies within the positions. */
  readonly at: number
}

const MAX_SAMPLES = 1024
const KEPT_WHOLE = 128
/** Older samples are kept about a sixteenth of their age apart. */
const THINNING = 16

/** Where the primary stood, and when. It turns a replica's position into a time with no shared clock. */
export class WalSamples {
  #samples: Sample[] = []

  get latest(): Sample | undefined {
    return this.#samples[this.#samples.length - 1]
  }

  get size(): number {
    return this.#samples.length
  }

  add(position: PrimaryPosition, at: number): void {
    // A higher sample held WAL that a crash has since taken back.
    for (let last = this.latest; last && isBelow(position, last); last = this.latest) this.#samples.pop()
    this.#samples.push({ flushed: position.flushed, inserted: position.inserted, at })
    if (this.#samples.length >= MAX_SAMPLES) this.#thin(at)
  }

  clear(): void {
    this.#samples = []
  }

  firstAfter(time: number): Sample | undefined {
    return this.#samples[this.#countWhile((sample) => sample.at <= time)]
  }

  lastBefore(time: number): Sample | undefined {
    return this.#samples[this.#countWhile((sample) => sample.at <= time) - 1]
  }

  /** The time up to which a replica at this position has everything; -Infinity if no sample says. */
  coveredUntil(replayed: Lsn, measure: keyof PrimaryPosition): number {
    return this.#samples[this.#countWhile((sample) => sample[measure] <= replayed) - 1]?.at ?? -Infinity
  }

  /** The oldest sample that a replica at this position has yet to replay. */
  firstMissing(replayed: Lsn): Sample | undefined {
    return this.#samples[this.#countWhile((sample) => sample.flushed <= replayed)]
  }

  #countWhile(holds: (sample: Sample) => boolean): number {
    let low = 0
    let high = this.#samples.length
    while (low < high) {
      const middle = (low + high) >>> 1
      if (holds(this.#samples[middle] as Sample)) low = middle + 1
      else high = middle
    }
    return low
  }

  #thin(now: number): void {
    let keptAt = -Infinity
    const recent = this.#samples.length - KEPT_WHOLE
    const thinned = this.#samples.filter((sample, index) => {
      if (index < recent && sample.at - keptAt <= (now - sample.at) / THINNING) return false
      keptAt = sample.at
      return true
    })
    this.#samples = thinned.slice(-MAX_SAMPLES / 2)
  }
}

function isBelow(next: PrimaryPosition, last: PrimaryPosition): boolean {
  return next.flushed < last.flushed || next.inserted < last.inserted
}

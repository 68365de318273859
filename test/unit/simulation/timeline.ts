/** Virtual time and seeded chance. The same seed gives the same schedule. */
export class Timeline {
  now = 0
  #state: number
  readonly #events = new Map<number, (() => void)[]>()

  constructor(seed: number) {
    this.#state = Math.imul(seed + 1, 0x9e3779b1) >>> 0 || 1
  }

  /** Xorshift, in [0, 1). */
  random() {
    this.#state ^= this.#state << 13
    this.#state ^= this.#state >>> 17
    this.#state ^= this.#state << 5
    return (this.#state >>> 0) / 2 ** 32
  }

  chance(probability: number) {
    return this.random() < probability
  }

  between(least: number, most: number) {
    return least + Math.floor(this.random() * (most - least + 1))
  }

  pick<T>(items: readonly T[]) {
    return items[this.between(0, items.length - 1)]!
  }

  after(millis: number, event: () => void) {
    const at = this.now + Math.max(1, Math.ceil(millis / STEP)) * STEP
    const due = this.#events.get(at)
    if (due) due.push(event)
    else this.#events.set(at, [event])
  }

  async runUntil(end: number, done: () => boolean) {
    // From here on this runs as a microtask, whoever called it.
    await Promise.resolve()
    while (this.now < end && !done()) {
      this.now += STEP
      const due = this.#events.get(this.now)
      if (!due) continue
      this.#events.delete(this.now)
      for (const event of due) event()
      // A tick queued from a microtask runs once every promise that can settle has.
      await new Promise((resolve) => process.nextTick(resolve))
    }
  }
}

const STEP = 10

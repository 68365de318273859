/** A map slot, a string header and the slack of a table that grows by doubling. */
const ENTRY_OVERHEAD_BYTES = 96

/**
 * A map that forgets what has not been used lately. It keeps two generations and drops the older whole,
 * so a hit does no bookkeeping and nothing is ever deleted key by key.
 */
export class BoundedCache<Value> {
  readonly #generationBytes: number
  readonly #sizeOf: (value: Value) => number
  #young = new Map<string, Value>()
  #old = new Map<string, Value>()
  #youngBytes = 0

  constructor(maxBytes: number, sizeOf: (value: Value) => number) {
    this.#generationBytes = maxBytes / 2
    this.#sizeOf = sizeOf
  }

  get(key: string): Value | undefined {
    const recent = this.#young.get(key)
    if (recent !== undefined) return recent
    const older = this.#old.get(key)
    if (older !== undefined) this.set(key, older)
    return older
  }

  set(key: string, value: Value): void {
    const bytes = ENTRY_OVERHEAD_BYTES + 2 * key.length + this.#sizeOf(value)
    if (bytes > this.#generationBytes) return
    if (this.#youngBytes + bytes > this.#generationBytes) {
      this.#old = this.#young
      this.#young = new Map()
      this.#youngBytes = 0
    }
    // The key may be a slice, which would keep the whole of a much longer string alive.
    this.#young.set(structuredClone(key), value)
    this.#youngBytes += bytes
  }

  clear(): void {
    this.#young = new Map()
    this.#old = new Map()
    this.#youngBytes = 0
  }
}

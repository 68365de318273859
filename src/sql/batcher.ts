interface Request<Value> {
  readonly promise: Promise<Value | undefined>
  readonly settle: (value: Value | undefined) => void
}

export interface BatchLimits {
  readonly keysPerBatch: number
  readonly maxWaiting: number
  readonly timeoutMillis: number
}

/** Fetches keys in batches, one batch at a time. A key whose fetch fails or hangs yields `undefined`. */
export class Batcher<Key, Value> {
  readonly #fetch: (keys: Key[]) => Promise<Value[]>
  readonly #limits: BatchLimits
  #waiting = new Map<Key, Request<Value>>()
  #inFlight = new Map<Key, Request<Value>>()
  #running = false

  constructor(fetch: (keys: Key[]) => Promise<Value[]>, limits: BatchLimits) {
    this.#fetch = fetch
    this.#limits = limits
  }

  get(key: Key): Promise<Value | undefined> {
    const shared = this.#inFlight.get(key) ?? this.#waiting.get(key)
    if (shared) return shared.promise
    if (this.#waiting.size >= this.#limits.maxWaiting) return Promise.resolve(undefined)
    let settle!: Request<Value>['settle']
    const promise = new Promise<Value | undefined>((resolve) => (settle = resolve))
    this.#waiting.set(key, { promise, settle })
    if (!this.#running) void this.#run()
    return promise
  }

  /** Later callers will not share the batch now in flight. */
  distrustInFlight(): void {
    this.#inFlight = new Map()
  }

  async #run(): Promise<void> {
    this.#running = true
    // Callers that began in the same turn of the event loop get time to join.
    await new Promise((resolve) => process.nextTick(resolve))
    while (this.#waiting.size > 0) {
      const waiting = [...this.#waiting]
      const batch = waiting.splice(0, this.#limits.keysPerBatch)
      this.#waiting = new Map(waiting)
      this.#inFlight = new Map(batch)
      const values = await this.#fetchInTime(batch.map(([key]) => key))
      this.distrustInFlight()
      for (const [index, [, request]] of batch.entries()) request.settle(values?.[index])
      if (values) continue
      // A long queue must not wait out one timeout after another.
      for (const [key] of waiting) {
        this.#waiting.get(key)?.settle(undefined)
        this.#waiting.delete(key)
      }
    }
    this.#running = false
  }

  async #fetchInTime(keys: Key[]): Promise<Value[] | undefined> {
    let timer: NodeJS.Timeout | undefined
    const timeout = new Promise<undefined>((resolve) => {
      timer = setTimeout(resolve, this.#limits.timeoutMillis, undefined).unref()
    })
    try {
      return await Promise.race([this.#fetch(keys), timeout])
    } catch {
      return undefined
    } finally {
      clearTimeout(timer)
    }
  }
}

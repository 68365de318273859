import { RouterError } from '../errors.js'

const SURVEY_LIMIT_MILLIS = 120_000

interface Waiter {
  previous: Waiter | undefined
  next: Waiter | undefined
  readonly settle: (outcome: boolean | Error) => void
}

/** A caller's patience, which runs across all of its waits. */
export interface Patience {
  readonly signal: AbortSignal | undefined
  /** Set by the first wait. */
  deadline: number | undefined
  /** Ends the wait that is going on, if one is. */
  interrupt: ((error: Error) => void) | undefined
}

/** Callers waiting for one thing, in order. Joining and leaving take constant time. */
export class Line {
  readonly #overdue: () => Error
  #head: Waiter | undefined
  #tail: Waiter | undefined
  #length = 0

  /** @param overdue Makes the error for a caller whose deadline passes here. */
  constructor(overdue: () => Error) {
    this.#overdue = overdue
  }

  get length(): number {
    return this.#length
  }

  /** Hands what was waited for to the first in line. False if nobody is waiting. */
  grantOne(): boolean {
    const first = this.#head
    first?.settle(true)
    return first !== undefined
  }

  /** Has everyone choose again. */
  wakeAll(): void {
    while (this.#head) this.#head.settle(false)
  }

  /** Resolves true if granted, false if woken. */
  join(millis: number, patience: Patience, onLeave: () => void): Promise<boolean> {
    const { signal } = patience
    return new Promise((resolve, reject) => {
      const waiter: Waiter = {
        previous: this.#tail,
        next: undefined,
        settle: (outcome) => {
          this.#unlink(waiter)
          clearTimeout(timer)
          stopListening?.()
          patience.interrupt = undefined
          onLeave()
          if (outcome instanceof Error) reject(outcome)
          else resolve(outcome)
        },
      }
      // This timer is also what keeps the process alive for a waiting caller: probes do not.
      const timer = setTimeout(() => waiter.settle(this.#overdue()), millis)
      const stopListening = signal && onAbort(signal, () => waiter.settle(aborted(signal)))
      patience.interrupt = waiter.settle
      if (this.#tail) this.#tail.next = waiter
      else this.#head = waiter
      this.#tail = waiter
      this.#length++
    })
  }

  overdue(): Error {
    return this.#overdue()
  }

  #unlink({ previous, next }: Waiter): void {
    if (previous) previous.next = next
    else this.#head = next
    if (next) next.previous = previous
    else this.#tail = previous
    this.#length--
  }
}

/** Holds all the lines of one pool to one limit and one deadline. */
export class WaitingRoom {
  readonly #max: number
  readonly #timeoutMillis: number
  readonly #leave = (): void => void this.#count--
  readonly #ignore = (): void => undefined
  #count = 0

  constructor(limits: { max: number; timeoutMillis: number }) {
    this.#max = limits.max
    this.#timeoutMillis = limits.timeoutMillis
  }

  get count(): number {
    return this.#count
  }

  /** The probes' own timeouts end this wait, and a short deadline must not be spent on one silent replica. */
  waitForSurvey(line: Line, patience: Patience): Promise<boolean> {
    return line.join(SURVEY_LIMIT_MILLIS, patience, this.#ignore)
  }

  /** @param queues False for a wait of a probe or two, which is part of routing and not queueing. */
  wait(line: Line, patience: Patience, queues: boolean): Promise<boolean> {
    const now = performance.now()
    patience.deadline ??= now + this.#timeoutMillis
    if (patience.deadline <= now) throw line.overdue()
    const millis = Math.ceil(patience.deadline - now)
    if (!queues) return line.join(millis, patience, this.#ignore)
    if (this.#count >= this.#max) {
      throw new RouterError(
        'QUEUE_FULL',
        `${this.#count} callers are waiting already, which is all that queue.max allows.`,
      )
    }
    this.#count++
    return line.join(millis, patience, this.#leave)
  }
}

export function aborted(signal: AbortSignal): RouterError {
  return new RouterError('ABORTED', 'The call was aborted by its signal.', { cause: signal.reason })
}

export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(aborted(signal))
    work.finally(onAbort(signal, () => reject(aborted(signal)))).then(resolve, reject)
  })
}

const abortHandlers = new WeakMap<AbortSignal, Set<() => void>>()

/** One listener a signal, however many calls share it: Node warns beyond ten. Returns the way to stop. */
export function onAbort(signal: AbortSignal, handler: () => void): () => void {
  let handlers = abortHandlers.get(signal)
  if (!handlers) {
    const all = (handlers = new Set())
    abortHandlers.set(signal, all)
    signal.addEventListener('abort', () => all.forEach((run) => run()), { once: true })
  }
  handlers.add(handler)
  return () => handlers.delete(handler)
}

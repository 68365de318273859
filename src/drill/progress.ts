import type { CommonDrillOptions, DrillProgress } from './types.js'

/** The caller's two lines to a drill: what it is told, and its way to stop it. */
export class Progress {
  readonly #stop = new AbortController()
  readonly #given: AbortSignal | undefined
  readonly #listener: CommonDrillOptions['onProgress']
  readonly #forward = (): void => this.#stop.abort(this.#given?.reason)

  constructor({ signal, onProgress }: CommonDrillOptions) {
    this.#given = signal
    this.#listener = onProgress
    if (signal?.aborted) this.#forward()
    else signal?.addEventListener('abort', this.#forward, { once: true })
  }

  get signal(): AbortSignal {
    return this.#stop.signal
  }

  tell(progress: DrillProgress): void {
    try {
      this.#listener?.(progress)
    } catch (error) {
      // Thrown from a timer, it would end the process with the table still in place.
      this.#stop.abort(error)
    }
  }

  phase(message: string): void {
    this.signal.throwIfAborted()
    this.tell({ type: 'phase', message })
  }

  end(): void {
    this.#given?.removeEventListener('abort', this.#forward)
    this.tell({ type: 'end' })
  }
}

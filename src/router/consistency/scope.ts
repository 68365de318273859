import { AsyncLocalStorage } from 'node:async_hooks'
import type { Token } from './token.js'

/** Whose writes a read must see: one request's, or at the root the whole pool's. */
export class Scope {
  /** When the last write finished. Noting it is all that a write costs. */
  wroteAt = -Infinity
  readonly token: Token
  readonly #parent: Scope | undefined

  constructor(parent?: Scope, token: Token = 'nothing') {
    this.#parent = parent
    this.token = token
    if (!parent || !parent.#parent) return
    // A scope within a scope belongs to the same request.
    this.wroteAt = parent.wroteAt
    if (parent.token !== 'nothing' && token !== 'nothing') this.wroteAt = performance.now()
    else if (token === 'nothing') this.token = parent.token
  }

  wrote(at = performance.now()): void {
    this.wroteAt = at
    this.#parent?.wrote(at)
  }
}

export class Scopes {
  readonly #root = new Scope()
  readonly #storage = new AsyncLocalStorage<Scope>()

  get current(): Scope {
    return this.#storage.getStore() ?? this.#root
  }

  run<T>(token: Token, fn: () => T): T {
    return this.#storage.run(new Scope(this.current, token), fn)
  }
}

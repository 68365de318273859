import { vi } from 'vitest'

/** Waits until `check` returns something truthy without throwing, and returns that. */
export function until<T>(check: () => T | Promise<T>, timeout = 60_000) {
  return vi.waitFor(
    async () => {
      const value = await check()
      if (!value) throw new Error(`Still waiting for ${check.toString()}`)
      return value
    },
    { timeout, interval: 20 },
  )
}

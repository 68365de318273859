import { expect, test } from 'vitest'
import { SCENARIOS } from '../../../src/drill/scenarios.js'
import { runDrill } from '../../../src/testing.js'
import { expectScenario } from './expectations.js'

test.each(SCENARIOS)('$name', ({ name }) => expectScenario(name))

test("a listener's error stops the drill", async () => {
  const told: string[] = []
  const drill = runDrill({
    routers: 1,
    onProgress({ type }) {
      told.push(type)
      if (type === 'tick') throw new Error('Expected')
    },
  })
  await expect(drill).rejects.toThrow('Expected')
  expect(told.at(-1)).toBe('end')
})
